"""What `explain` adds to an evaluation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.players.lookup import Player, baselines_of
from spectrum_experiments.scoring.losses.account import (
    constraint_terms,
    costliest_cells,
    costliest_regimes,
    costliest_states,
    estimate,
)
from spectrum_experiments.scoring.losses.baseline import Totals, best_totals, compare
from spectrum_experiments.scoring.losses.capture import Capture
from spectrum_experiments.scoring.losses.loss_map import LossMap
from spectrum_experiments.scoring.losses.split import Split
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
    splits, market = capture.splits(), capture.trial.market
    names = market.names if isinstance(market, Fleet) else None
    baseline, theirs = best_totals(scenario, result["standing"], seed, len(found.values))
    result = {**result, "notes": list(dict.fromkeys([*result["notes"], *capture.notes]))}
    added = {
        **by_state(result, splits, names, top),
        "cells": costliest_cells(market, found.fleet, splits) if isinstance(market, Fleet) and found.fleet else [],
        "regimes": costliest_regimes(market, splits[0]) if isinstance(market, Moving) and splits else [],
        "constraints": constraint_terms(capture.trial.cells, capture.uses(), splits, names),
        "baseline": baseline,
        "compared": compare(Totals.of(found, capture.runs), theirs),
    }
    return Explanation({**result, **added}, splits, names)


def measure_and_map(
    scenario: Scenario, player: Player, seed: int, progress: Progress
) -> tuple[Measurement, LossMap | None]:
    """`measure`, with what a report draws of an agent that is not a baseline."""
    capture = Capture(None if player.name in baselines_of(scenario) else player)
    found, market = measure(scenario, player, seed, None, progress, capture), capture.trial.market
    return found, Explanation({}, capture.splits(), market.names if isinstance(market, Fleet) else None).loss_map()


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
