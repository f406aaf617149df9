"""What `explain` adds to an evaluation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.players.lookup import Player, baselines_of, make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.losses.account import (
    constraint_terms,
    costliest_cells,
    costliest_regimes,
    costliest_states,
    estimate,
    leading_split,
)
from spectrum_experiments.scoring.losses.baseline import Totals, best_totals, compare
from spectrum_experiments.scoring.losses.capture import Capture
from spectrum_experiments.scoring.losses.loss_map import LossMap
from spectrum_experiments.scoring.losses.split import Split
from spectrum_experiments.scoring.losses.timeline import timeline_keys
from spectrum_experiments.scoring.measurement import Measurement, measure
from spectrum_experiments.tasks.scenario import Scenario

_ROUNDING = 1e-6


class Explanation(NamedTuple):
    result: dict[str, Any]
    splits: Sequence[Split]
    names: Sequence[str] | None = None
    """Those of a fleet's cells."""

    def loss_map(self) -> LossMap | None:
        return LossMap.of_costliest(self.splits, self.names) if self.splits else None


def explanation(
    scenario: Scenario, result: Mapping[str, Any], found: Measurement, capture: Capture, seed: int, top: int
) -> Explanation:
    """`result` is `evaluate`'s, of the measurement that was `found` with `capture`."""
    splits, market = capture.splits, capture.trial.market
    names = market.names if isinstance(market, Fleet) else None
    baseline, theirs = best_totals(scenario, result["standing"], seed, len(found.values))
    by_step = timeline_keys(capture.timeline(), found.reference, found.idle)
    result = {**result, "notes": list(dict.fromkeys([*result["notes"], *capture.notes]))}
    added = {
        **by_state(result, splits, names, top),
        **by_step,
        "cells": costliest_cells(market, found.fleet, splits) if isinstance(market, Fleet) and found.fleet else [],
        "regimes": costliest_regimes(market, splits[0]) if isinstance(market, Moving) and splits else [],
        "constraints": constraint_terms(capture.trial.cells, capture.uses(), splits, names),
        "baseline": baseline,
        "compared": compare(Totals.of(found, capture.runs), theirs),
        "inferring": _inferring(scenario, seed, len(found.values)),
    }
    return Explanation({**result, **added, "lead": leading_split(added, splits)}, splits, names)


def _inferring(scenario: Scenario, seed: int, lanes: int) -> dict[str, Any] | None:
    """How the baseline that infers what is hidden does on the same episodes, on whichever face suits it."""
    name = suite_for(scenario.market, scenario.max_episode_steps).inferring_agent
    if name is None:
        return None
    free = scenario.replace(arguments={key: value for key, value in scenario.arguments.items() if key != "actions"})
    try:
        player = make_player(free, name, {}, seed, silently)
    except TooLargeError:
        return None
    found = measure(free, player, seed, lanes, silently, capture := Capture(player))
    figures: dict[str, Any] = found.estimates() | {"reference": found.reference, "exact": found.exact, "notes": []}
    loss = by_state(figures, capture.splits, None, 0)
    return {
        "agent": name,
        **{key: figures[key] for key in ("score", "score_ci")},
        **{key: loss[key] for key in ("loss", "loss_ci")},
        **timeline_keys(capture.timeline(), found.reference, found.idle),
        "feasible": found.feasible,
    }


def measure_for_row(
    scenario: Scenario, player: Player, seed: int, episodes: int | None, progress: Progress
) -> tuple[Measurement, LossMap | None, float | None]:
    """`measure`, the map of an agent that is not a baseline, and the `episode_score` where something is hidden."""
    is_mapped = player.name not in baselines_of(scenario)
    is_timed = suite_for(scenario.market, scenario.max_episode_steps).hides_something
    capture = Capture(player if is_mapped or is_timed else None)
    found, market = measure(scenario, player, seed, episodes, progress, capture), capture.trial.market
    names = market.names if isinstance(market, Fleet) else None
    losses = Explanation({}, capture.splits, names).loss_map() if is_mapped else None
    by_step = timeline_keys(capture.timeline() if is_timed else None, found.reference, found.idle)
    return found, losses, by_step["episode_score"]


def by_state(
    result: Mapping[str, Any], splits: Sequence[Split], names: Sequence[str] | None, top: int
) -> dict[str, Any]:
    """`loss`, `loss_ci`, `method`, `states`, `other_states` and `notes`."""
    reference, exact, notes = result["reference"], result["exact"], list(result["notes"])
    total: dict[str, Any] = {"loss": None, "loss_ci": None}
    if splits:
        total = estimate(np.mean([split.total for split in splits], axis=0))
    if reference is not None and exact is not None:
        rest = reference - exact - total["loss"] if splits else 0.0
        if abs(rest) > _ROUNDING * max(abs(reference), abs(exact), 1e-3):
            notes.append(f"{rest:.3g} of the loss is in no state: the reference is not the finite model's optimum.")
        total = {"loss": 0.0 if math.isclose(reference, exact, rel_tol=1e-11) else reference - exact, "loss_ci": None}
    elif reference is not None and not splits:
        total = {"loss": reference - result["value"], "loss_ci": [reference - end for end in result["ci"][::-1]]}
    if not splits:
        return total | {"method": None, "states": [], "other_states": None, "notes": notes}
    method = "exact" if splits[0].lanes is None else "sampled"
    return total | {"method": method, **costliest_states(splits, names, top, total["loss"]), "notes": notes}
