"""By tag, the player that lacks the skill and one that has it."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.suite import Suite, registered_suite
from spectrum_baselines.online_pricing.schedule import Schedule
from spectrum_envs import Agent
from spectrum_envs.core.market import Market
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.daily_pricing.market import DailyPricing
from spectrum_envs.fleets.family import base_of
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments.ablations.pooled import Chain, best_common_table
from spectrum_experiments.players.lookup import Player, make_player
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.benchmark import LARGE, Tag
from spectrum_experiments.tasks.scenario import Scenario

_DAILY_PRICES = 81


def greedy(scenario: Scenario) -> Player:
    """The highest expected reward of the next step. Ties go to the action that is better in the long run."""

    def build(cell: Market) -> Agent:
        model = _model(cell)
        rewards = np.where(model.masks, model.rewards, -np.inf)
        tied = np.isclose(rewards, rewards.max(axis=1, keepdims=True), rtol=1e-9, atol=1e-12)
        return TablePolicy(cell, np.where(tied, model.action_values, -np.inf).argmax(axis=1))

    return _cell_by_cell("the greedy policy", _discrete(scenario.market), build)


def unconstrained(scenario: Scenario) -> Player:
    """HotSpot's optimum with its limits taken away."""

    def build(cell: Market) -> Agent:
        return _suite(cell.replace(max_blocking=None, max_dropping=None)).agent("optimal")

    return _cell_by_cell("the optimum without constraints", scenario.market, build)


def nearest(scenario: Scenario) -> Player:
    """In each test cell, the optimum of the training cell whose context is nearest."""
    fleet = cast(Fleet, scenario.market.replace(actions="continuous"))

    def build(cell: Market) -> Agent:
        context = fleet.scored.contexts[fleet.scored.cells.index(cell)]
        return _suite(fleet.cells[np.square(fleet.contexts - context).sum(axis=1).argmin()]).agent("optimal")

    return _cell_by_cell("the nearest training cell's optimum", fleet, build)


def single_table(scenario: Scenario) -> Player:
    """One table for all the test cells, fitted to those very cells. No policy that learns could know them better."""
    if isinstance(base_of(scenario.market), DailyPricing):
        return _single_timetable(cast(Fleet, scenario.market.replace(actions="continuous")))
    fleet = cast(Fleet, _discrete(scenario.market))
    models = map(_model, fleet.scored.cells)
    table = best_common_table([Chain(model.transitions, model.rewards, model.rate) for model in models])
    return _cell_by_cell("the best single table", fleet, lambda cell: TablePolicy(cell, table))


def best_constant(scenario: Scenario) -> Player:
    trained = fit(scenario, "constant", {"steps": LARGE}, 0, silently)
    return make_player(scenario, trained, {}, 0, silently)._replace(name="the best constant")


LACKING: dict[Tag, Callable[[Scenario], Player]] = {
    "rare penalties": greedy,
    "planning": greedy,
    "constraints": unconstrained,
    "generalisation": nearest,
    "memory": single_table,
    "competition": single_table,
    "large actions": best_constant,
}


def skilled(scenario: Scenario, tag: Tag, planner: str) -> Player:
    """The task's planner, unless that is told the very thing that the skill must find out."""
    inferring = suite_for(scenario.market, scenario.max_episode_steps).inferring_agent
    return make_player(scenario, inferring if inferring and LACKING[tag] is single_table else planner, {}, 0, silently)


def _single_timetable(fleet: Fleet) -> Player:
    """A table by hour and occupancy. An hour is 24 call lengths, so each is taken to be in its long run."""
    days = cast(list[DailyPricing], fleet.scored.cells)
    prices = np.linspace(0, days[0].top_price, _DAILY_PRICES)
    tables = np.array([best_common_table([_hour(day, hour, prices) for day in days]) for hour in range(24)])

    def build(day: Market) -> Agent:
        return Schedule(cast(DailyPricing, day), prices, tables[:, :-1])

    return _cell_by_cell("the best table by hour and occupancy", fleet, build)


def _hour(day: DailyPricing, hour: int, prices: np.ndarray) -> Chain:
    """The uniformised birth-death chain of the occupancy. Its last action refuses."""
    primary, scale = (float(rates.reshape(24, -1)[hour].mean()) for rates in day.periods)
    busy, clock = np.arange(day.channels + 1), day.clock + primary + day.channels
    free = (busy < day.channels)[:, None]
    sales = np.append(scale * day.demand.rate(prices), 0.0) * free
    up, down, stay = (sales + primary * free) / clock, busy[:, None] / clock, np.eye(len(busy))[:, None]
    moves = stay + up[..., None] * (np.roll(stay, 1, axis=2) - stay) + down[..., None] * (np.roll(stay, -1, 2) - stay)
    rewards = sales * np.append(prices, 0.0) - ~free * primary * day.penalty
    return Chain(moves.reshape(-1, len(busy)), rewards / clock, clock)


def _discrete(market: Market) -> Market:
    return market.replace(actions="discrete") if market.faces() else market


def _suite(cell: Market) -> Suite[Any]:
    return registered_suite(cell)(cell)


def _model(cell: Market) -> FiniteModel:
    return _suite(cell).finite_model()


def _cell_by_cell(name: str, market: Market, build: Callable[[Market], Agent]) -> Player:
    return Player(name, market, PerCell(build) if isinstance(market, Fleet) else build(market), informed=True)
