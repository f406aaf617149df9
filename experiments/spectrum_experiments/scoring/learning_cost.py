"""What learning cost: the score, the regret and the constraints' costs of the steps that were played in training."""

import functools
from typing import Any

import numpy as np
from pydantic import Field

from spectrum_baselines.core.activity import working
from spectrum_baselines.core.fleet_suite import cell_reference, cell_suite
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.suite import Reference, Suite
from spectrum_envs import SpectrumError
from spectrum_envs.core import seeds
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Flags, Floats
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.course import ONCE
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.players.ledger import INFO, REWARD, STEPS, Ledger
from spectrum_experiments.scoring.curves import Points
from spectrum_experiments.scoring.intervals import lane_scores
from spectrum_experiments.tasks.scenario import Scenario

_PROFILED_CELLS, _PROFILED_STEPS, _MOST_LANES = 4, 2**22, 4096


class LearningCost(Arguments):
    """Its fields are the keys of `train`'s result and of a leaderboard's row."""

    training_score: float | None = None
    training_costs: dict[str, float] = Field(default_factory=dict)
    training_uses: dict[str, tuple[float, float]] = Field(default_factory=dict)
    regret_curve: Points = ()
    cost_curves: dict[str, Points] = Field(default_factory=dict)


def learning_cost(scenario: Scenario, ledger: Ledger) -> LearningCost:
    """Empty if no step was played. Without a reference there is no score and no regret."""
    if not ledger.entries or not ledger.entries[-1].totals[:, STEPS].any():
        return LearningCost()
    totals = np.array([entry.totals for entry in ledger.entries])
    marks = [entry.steps for entry in ledger.entries]
    fields = _constraint_fields(scenario.market, ledger.keys, marks, totals)
    try:
        best, idle = _yardsticks(scenario, ledger, totals[..., STEPS])
    except SpectrumError:  # The score of the agent says why.
        return LearningCost.parse(fields)
    earned = totals[..., REWARD].sum(axis=1)
    scores = lane_scores(earned[-1:], best[-1:], idle[-1])
    fields["training_score"] = None if scores is None else scores[0]
    return LearningCost.parse(fields | {"regret_curve": list(zip(marks, best - earned, strict=True))})


def _constraint_fields(market: Market, keys: tuple[str, ...], marks: list[int], totals: Floats) -> dict[str, Any]:
    """`totals` is by entry, cell and column. Each cell has its own scales and limits."""
    costs, uses, curves = {}, {}, {}
    for k, metric in enumerate(market.layout.constraints):
        scales, limits = market.cost_terms[:, :, k].T
        wholes = totals[..., INFO + keys.index(metric.per) if metric.per else STEPS]
        used, allowed = totals[..., INFO + keys.index(metric.total)] @ scales, wholes @ limits
        costs[metric.name] = (used[-1] - allowed[-1]) / totals[-1, :, STEPS].sum()
        curves[metric.name] = list(zip(marks, used - allowed, strict=True))
        whole = wholes[-1].sum()
        uses[metric.name] = (used[-1] / whole, round(allowed[-1] / whole, 12)) if whole else (0.0, metric.limit)
    return {"training_costs": costs, "training_uses": uses, "cost_curves": curves}


def _yardsticks(scenario: Scenario, ledger: Ledger, steps: Floats) -> tuple[Floats, Floats]:
    """By entry, what the reference and selling nothing would have been paid in `steps`, which is by entry and cell."""
    market, limit = scenario.market, scenario.max_episode_steps
    if not suite_for(market, limit).plan.settles:
        raise SpectrumError("this market does not reach its long run")
    if isinstance(market, Fleet):
        paid = _paid_in_cells(market, limit, steps[-1] > 0)
        busiest = np.argsort(-steps[-1], kind="stable")[: min(_PROFILED_CELLS, np.count_nonzero(steps[-1]))]
        profiled = [market.cells[cell] for cell in busiest]
    else:
        profiled = [market.told if isinstance(market, Moving) else market]
        paid = _paid_in(profiled[0].canonical, limit)[None]
    expected = steps @ paid
    if ledger.stretch:
        by_stretch = np.array([entry.by_stretch for entry in ledger.entries])
        shares = len(profiled)
        profiles = [_profile(one.canonical, limit, ledger.episode, ledger.stretch, shares) for one in profiled]
        expected += np.column_stack([by_stretch, steps.sum(axis=1)]) @ np.mean(profiles, axis=0)
    return expected[:, 0], expected[:, 1]


def _paid_in(market: Market, limit: int) -> Floats:
    """What the reference and selling nothing are paid for a step."""
    suite, rate, withheld = suite_for(market, limit), market.layout.rate, 0.0
    if isinstance(market, Moving):
        withheld = market.constant - market.constant_over("train")
        if market.course.order == ONCE and np.ptp(market.course.clocks):
            rate = market.course.over(limit or market.course.length).clock
    return _ends(suite, suite.reference()) / rate - withheld


def _paid_in_cells(fleet: Fleet, limit: int, played: Flags) -> Floats:
    """The same, with a row for each cell. Only those that were `played` are solved."""
    paid, cells = np.zeros((len(fleet.cells), 2)), np.flatnonzero(played).tolist()
    with working("the optimum of each training cell") as advance:
        for done, cell in enumerate(cells):
            advance(done / len(cells))
            market = fleet.cells[cell]
            ends = _ends(cell_suite(market.canonical, limit), cell_reference(market, limit))
            paid[cell] = fleet.paid_rewards(cell, ends / market.layout.rate)
    return paid


def _ends(suite: Suite[Any], reference: Reference) -> Floats:
    """The values that score 1 and 0. Scores set a drawn model's episodes beside their own optima, with no margin."""
    return np.array([reference.estimate if suite.draws_model else reference.value, suite.idle_value()])


@functools.lru_cache(maxsize=32)
def _profile(market: Market, limit: int, episode: int, stretch: int, sharing: int) -> Floats:
    """How much more `optimal` and `idle` earn in a step of each stretch than in the `episode`, from simulated play.

    So an episode that training left unfinished is set beside the same part of theirs. A last row has how much more they
    earn in it than in the one that is scored, which a time limit may not shorten. `sharing` markets share the work.
    """
    suite, lengths = suite_for(market, limit), np.diff(np.arange(0, episode, stretch), append=episode)
    baselines, beyond = suite.baselines(), 0 if suite.plan.warmup else max(suite.plan.steps - episode, 0)
    lanes = int(np.clip(_PROFILED_STEPS // ((episode + beyond) * sharing), 16, _MOST_LANES))
    profile = np.zeros((len(lengths) + 1, 2))
    for column, name in enumerate(("optimal", "idle")):
        if name not in baselines or "optimal" not in baselines:
            continue
        faced = market.replace(actions=baselines[name].faces[0]) if baselines[name].faces else market
        rollout = Rollout(faced, suite_for(faced, limit).agent(name), seeds.lane_seeds(0, seeds.Purpose.SOLVER, lanes))
        runs = [rollout.play(steps) for steps in (*lengths.tolist(), beyond)]
        if sum(run.steps.min() for run in runs) < episode:  # Episodes differ in length, so no part stands for a time.
            return np.zeros(profile.shape)
        earned = np.array([run.reward.mean() for run in runs])
        usual = earned[:-1].sum() / episode
        profile[:, column] = [*(earned[:-1] / lengths - usual), usual - earned.sum() / (episode + beyond)]
    return profile
