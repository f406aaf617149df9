"""The loss at each step of one episode, from a reset. It shows how long an agent takes to find out what is hidden."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from spectrum_baselines.core.critic import Critic
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments.scoring.intervals import lane_scores
from spectrum_experiments.scoring.losses.account import bounds
from spectrum_experiments.scoring.losses.split import Split

MAX_STEPS = 100_000
"""Of an episode that has to be played or solved for this alone."""
_WORK = 2_000_000_000
"""Products, over all cells, that an exact timeline may take. Beyond them it is sampled."""


class Timeline(NamedTuple):
    parts: Floats
    """Each step's part of the episode's loss, which is in the objective's unit."""
    totals: Floats
    """Independent estimates of their sum; or just that sum, if it is exact."""

    @classmethod
    def of_split(cls, split: Split, steps: int, stride: int = 1) -> Self:
        """Its decisions are those of episodes of `steps`. A lane has one in each `stride`, which is pooled."""
        assert split.visits.steps is not None
        lengths = np.diff(np.arange(0, steps, stride), append=steps)
        pooled = np.bincount(split.visits.steps // stride, split.losses, len(lengths))
        return cls(np.repeat(pooled / lengths, lengths), split.by_lane(split.losses))

    @classmethod
    def of_table(cls, critic: Critic[Any], table: TablePolicy, steps: int, cells: int = 1) -> Self | None:
        """Exact, or None where that is out of reach."""
        parts = critic.losses_by_step(table, steps, _WORK // cells)
        return None if parts is None else cls(parts, parts.sum(keepdims=True))

    @classmethod
    def over_cells(cls, each: Sequence[Self], splits: Sequence[Split]) -> Self:
        """Every cell weighs the same. A constraint holds over the long run, so all steps share its term in `splits`."""
        steps = max(len(one.parts) for one in each)
        parts = np.mean([np.pad(one.parts, (0, steps - len(one.parts))) for one in each], axis=0)
        term = np.mean([split.total.mean() - split.losses.sum() for split in splits])
        return cls(parts + term / steps, np.mean([one.totals for one in each], axis=0) + term)


def timeline_keys(found: Timeline | None, reference: float | None, idle: float) -> dict[str, Any]:
    """`by_step`, `episode_score` and `episode_score_ci`."""
    scores = None
    if found and reference is not None:
        scores = lane_scores(reference - found.totals, np.full(len(found.totals), reference), idle)
    return {
        "by_step": (len(found.parts) * found.parts).tolist() if found else [],
        "episode_score": None if scores is None else float(scores.mean()),
        "episode_score_ci": None if scores is None else bounds(scores),
    }


def why_no_timeline(steps: int, most: int = MAX_STEPS) -> str:
    """For a task that is scored over the long run, and whose episodes have so many `steps`; empty if it has one."""
    if 0 < steps <= most:
        return ""
    return f"There is no loss by step: it needs an episode, so give max_episode_steps a number from 1 to {most:,}."
