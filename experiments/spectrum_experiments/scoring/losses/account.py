"""The splits of all cells as the keys that `explain` returns. Every cell weighs the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.market import Layout, Market
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.scoring.fleets.spread import Spread
from spectrum_experiments.scoring.intervals import interval
from spectrum_experiments.scoring.losses.split import Split

_COMMANDS = ("admit", "ask", "charge", "evict", "play", "refuse", "wait")
_UNVISITED = 1e-15
_FEW_STATES = 5
_NO_LOSS = 1e-7
_EVEN = 0.05
"""A split whose unevenness is below this says nothing."""


def bounds(samples: Floats) -> list[float] | None:
    """None for a figure that is exact, and so has one sample."""
    return list(interval(samples)) if len(samples) > 1 else None


def estimate(losses: Floats) -> dict[str, Any]:
    return {"loss": float(losses.mean()), "loss_ci": bounds(losses)}


def costliest_states(splits: Sequence[Split], names: Sequence[str] | None, top: int, loss: float) -> dict[str, Any]:
    """`states`, and `other_states`, the loss of the rest. `names` are a fleet's cells'."""
    losses = np.concatenate([split.state_losses for split in splits])
    shares = np.concatenate([split.state_shares for split in splits])
    starts = np.cumsum([0, *(len(split.state_losses) for split in splits)])
    met = np.flatnonzero(shares > _UNVISITED)
    chosen, states = met[np.lexsort((-shares[met], -losses[met]))[:top]], []
    # What a breach of a constraint gains is set off against the states' losses, which then exceed the whole.
    members, whole = {}, max(loss, float(losses.sum()) / len(splits))
    for place, cell in zip(chosen, np.searchsorted(starts, chosen, "right") - 1, strict=True):
        split = splits[cell]
        if cell not in members:
            members[cell] = np.split(np.argsort(split.states, kind="stable"), np.cumsum(np.bincount(split.states))[:-1])
        state = _state(split, members[cell][place - starts[cell]], len(splits))
        state["cell"] = names and names[cell]
        states.append(state | {"text": _sentence(split, state, len(splits), whole)})
    return {"states": states, "other_states": float(np.delete(losses, chosen).sum()) / len(splits)}


def _state(split: Split, rows: Array, cells: int) -> dict[str, Any]:
    critic, layout, (row, best) = split.critic, split.critic.market.layout, split.typical(rows)
    observation, action, choice = split.visits.observations[[row]], split.visits.actions[row], split.choices[row]
    features = {name: values[0].item() for name, values in critic.features(observation).items()}
    losses = split.by_lane(split.losses, rows) / cells
    shares = split.by_lane(split.visits.weights, rows) / (cells * split.visits.weights.sum())
    same = np.array_equal(best, choice)
    seen = critic.market.seen_features if isinstance(critic.market, Moving) else None
    return {
        "observation": observation[0, :seen].tolist(),
        "features": features,
        "state_text": critic.state_text(features),
        "visits": float(shares.mean()),
        "visits_ci": bounds(shares),
        "action": _as_json(action, layout),
        "action_text": critic.choice_text(choice),
        "varies": bool((split.choices[rows] != choice).any()),
        "best_action": _as_json(action if same else critic.actions_for(observation, best[None]), layout),
        "best_action_text": critic.choice_text(best),
        **estimate(losses),
    }


def _as_json(action: Any, layout: Layout) -> Any:
    space = layout.action_space
    return np.reshape(action, space.shape or ()).astype(float if isinstance(space, spaces.Box) else int).tolist()


def _sentence(split: Split, state: dict[str, Any], cells: int, loss: float) -> str:
    """Such as "14 channels busy (13% of callers): asks 7, should refuse; loses 1.48 of 2.48"."""
    verb, _, rest = _command(state["action_text"]).partition(" ")
    does, should = f"{verb}s {rest}".strip(), _command(state["best_action_text"])
    share = np.format_float_positional(100 * state["visits"] * cells, 2, fractional=False, trim="-")
    where = f"{state['state_text']} ({share}% of {'its ' * (cells > 1)}{split.critic.step_name})"
    if state["cell"]:
        where = f"{state['cell']}, {where}"
    if state["action"] == state["best_action"] and state["action_text"] == state["best_action_text"]:
        return f"{where}: {does}, as it should"
    margin = f" +- {(state['loss_ci'][1] - state['loss_ci'][0]) / 2:.2g}" if state["loss_ci"] else ""
    does = f"varies; in a typical mistake it {does}" if state["varies"] else does
    return f"{where}: {does}, should {should}; loses {state['loss']:.3g}{margin} of {loss:.3g}"


def _command(text: str) -> str:
    first, _, rest = text.partition(" ")
    return f"ask {rest}" if first == "price" else text if first in _COMMANDS else f"play {text}"


def constraint_terms(
    cells: Sequence[Market], uses: Sequence[Mapping[str, float]], splits: Sequence[Split], names: Sequence[str] | None
) -> list[dict[str, Any]]:
    """One for each constraint of each cell. Slack forgoes reward, and a breach is reward that was not earned."""
    terms = []
    for i, cell in enumerate(cells):
        for k, metric in enumerate(cell.layout.constraints):
            term = {"name": metric.name, "cell": names and names[i], "use": uses[i][metric.name], "limit": metric.limit}
            term |= dict.fromkeys(("cost", "multiplier", "loss", "loss_ci"))
            if splits:
                cost, multiplier = splits[i].by_lane(splits[i].costs[:, k]), float(splits[i].critic.multipliers[k])
                losses = 0.0 - multiplier * cost / len(cells)
                term |= {"cost": float(cost.mean()), "multiplier": multiplier, **estimate(losses)}
            terms.append(term)
    return terms


def costliest_cells(fleet: Fleet, spread: Spread, splits: Sequence[Split]) -> list[dict[str, Any]]:
    """Every scored cell, the costliest first. Without a reference, that of the lowest value is first."""
    changes, cells = {id(member.market): member.changes for member in fleet.members}, []
    for i, (name, market, value) in enumerate(zip(fleet.names, fleet.cells, spread.values, strict=True)):
        reference = spread.references[i] if spread.references else None
        cell = {"name": name, "arguments": changes[id(market)], "reference": reference, "value": value}
        if splits:
            cells.append(cell | estimate(splits[i].total / len(splits)))
        else:
            loss = None if reference is None else (reference - value) / len(spread.values)
            cells.append(cell | {"loss": loss, "loss_ci": None})
    return sorted(cells, key=lambda cell: cell["value"] if cell["loss"] is None else -cell["loss"])


def costliest_regimes(market: Moving, split: Split) -> list[dict[str, Any]]:
    """Every level that is met, the costliest first, with the loss of the decisions that are made in it."""
    levels, weights, regimes = market.levels_in(split.visits.observations), split.visits.weights, []
    losses = split.losses - split.costs @ split.critic.multipliers
    for level in np.unique(levels[weights > _UNVISITED * weights.sum()]).tolist():
        rows, member = np.flatnonzero(levels == level), market.members[level]
        regime = {"name": member.name, "level": level, "arguments": member.changes}
        regime["visits"] = float(weights[rows].sum() / weights.sum())
        regimes.append(regime | estimate(split.by_lane(losses, rows)))
    return sorted(regimes, key=lambda regime: -regime["loss"])


def spans_of(by_step: Sequence[float], most: int = 10) -> list[tuple[range, float]]:
    """The episode in at most so many stretches of about one length, each with its mean loss."""
    parts = np.array_split(np.arange(len(by_step)), min(most, len(by_step)))
    return [(range(part[0], part[-1] + 1), float(np.mean(by_step[part[0] : part[-1] + 1]))) for part in parts]


def leading_split(keys: Mapping[str, Any], splits: Sequence[Split]) -> str | None:
    """The one of `explain`'s `keys` that says the most: `states`, unless no few of them hold half the loss.

    It is then the split whose loss is least even: in which some parts have the most loss beyond their share of play.
    """
    if not splits:
        return None
    if _starts_badly(keys):
        return "by_step"
    losses = np.sort(np.concatenate([split.state_losses for split in splits]))
    if 2 * losses[-_FEW_STATES:].sum() >= losses.sum() or losses.sum() < _NO_LOSS:
        return "states"
    found = {
        "states": _EVEN,
        "by_step": _unevenness_over_time(keys["by_step"]),
        "cells": _unevenness([(cell["loss"], 1) for cell in keys["cells"]]),
        "regimes": _unevenness([(regime["loss"], regime["visits"]) for regime in keys["regimes"]]),
    }
    return max(found, key=found.__getitem__)


def _starts_badly(keys: Mapping[str, Any]) -> bool:
    """Whether one episode loses something, and over twice what the long run does, whose states so hold under half."""
    score = keys["episode_score"]
    return score is not None and score < 1 - _EVEN and np.mean(keys["by_step"]) > 2 * max(keys["loss"], 0.0)


def step_matters(keys: Mapping[str, Any]) -> bool:
    """Whether `explain`'s loss by step is worth showing part by part."""
    return keys["lead"] == "by_step" or _unevenness_over_time(keys["by_step"]) >= _EVEN


def _unevenness_over_time(by_step: Sequence[float]) -> float:
    return _unevenness([(len(steps) * loss, len(steps)) for steps, loss in spans_of(by_step)] if by_step else [])


def _unevenness(parts: Sequence[tuple[float, float]]) -> float:
    """The total variation distance between the parts' shares of the loss and their shares of play."""
    losses, amounts = np.reshape(parts, (-1, 2)).clip(0).T
    if losses.sum() <= _NO_LOSS * amounts.sum():
        return 0.0
    return float(np.abs(losses / losses.sum() - amounts / amounts.sum()).sum()) / 2
