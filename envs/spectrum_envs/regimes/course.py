"""Which level holds at each step. Solvers read it from here, and never from the kernels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError

RANDOM, ONCE, LOOP = range(3)
MAX_STEPS = 2**32
"""Of one stay, and of all the stays of a shift or a trace."""


@dataclass(frozen=True)
class Course:
    """Stays, each in one level.

    A `RANDOM` course has a stay for each level, which is left with the same chance after every step. The stays of a
    course that is played `ONCE` follow each other, and the last never ends. A `LOOP` is a trace: it starts with any
    stay, and after the last comes the first.
    """

    order: int
    levels: Array
    steps: Floats
    """Both by stay."""
    clocks: Floats
    """By level, the steps in a unit of time."""

    @classmethod
    def of(cls, order: int, levels: Array, durations: Floats, clocks: Floats) -> Self:
        """Stays of a fixed length end at whole steps, and rounding does not add up."""
        steps = durations * clocks[levels]
        shortest = steps.mean() if order == LOOP else steps.min()
        if shortest < 1 - 1e-9:
            short = int(steps.argmin())
            raise SpectrumError(
                f"regimes.durations={durations[short]:g} lasts {shortest:.3g} steps, and regimes change only between "
                f"steps: use {durations[short] / shortest:.3g} or more"
            )
        if steps.sum() > MAX_STEPS:
            raise SpectrumError(
                f"regimes.durations add up to {steps.sum():.3g} steps, and the limit is {MAX_STEPS:,}: shorten them"
            )
        if order == RANDOM:
            return cls(order, levels, np.maximum(steps, 1.0), clocks)
        whole = np.diff(np.floor(np.cumsum(steps) + 0.5), prepend=0.0)
        return cls(order, levels[whole > 0], whole[whole > 0], clocks)

    @cached_property
    def ends(self) -> Array:
        """The steps that have passed as each stay ends."""
        return np.cumsum(self.steps).astype(np.int64)

    @property
    def starts(self) -> Array:
        return np.append(0, self.ends[:-1])

    @property
    def length(self) -> int:
        return int(self.ends[-1])

    @cached_property
    def shares(self) -> Floats:
        """Each level's share of the steps."""
        return np.bincount(self.levels, self.steps, len(self.clocks)) / self.steps.sum()

    @property
    def time_shares(self) -> Floats:
        times = self.shares / self.clocks
        return np.asarray(times / times.sum())

    @property
    def first_shares(self) -> Floats:
        """Each level's chance of being an episode's first."""
        if self.order == RANDOM:
            return self.shares
        firsts = self.levels if self.order == LOOP else self.levels[:1]
        return np.bincount(firsts, minlength=len(self.clocks)) / len(firsts)

    @property
    def switching(self) -> Floats:
        """The chance of each level at the next step, with a row for each at this one.

        For a shift or a trace, it is that of the Markov chain that makes each change of level as often.
        """
        count = len(self.clocks)
        if self.order == RANDOM and count > 1:
            leaving = 1 / self.steps[:, None]
            return np.where(np.eye(count, dtype=bool), 1 - leaving, leaving / (count - 1))
        following = np.roll(self.levels, -1) if self.order == LOOP else np.append(self.levels[1:], self.levels[-1])
        moves = np.diag(np.bincount(self.levels, self.steps - 1, count))
        np.add.at(moves, (self.levels, following), 1)
        moves[~moves.any(axis=1)] = self.shares  # A level that only the other split plays.
        return np.asarray(moves / moves.sum(axis=1, keepdims=True))

    def levels_at(self, positions: Array) -> Array:
        """The level after so many steps from the start of the first stay."""
        within = positions % self.length if self.order == LOOP else np.minimum(positions, self.length - 1)
        return self.levels[np.searchsorted(self.ends, within, "right")]

    def over(self, steps: int) -> Self:
        """The first `steps` of a course that is played `ONCE`."""
        begun = self.starts < steps
        lengths = np.diff(self.starts[begun], append=steps).astype(float)
        return type(self)(self.order, self.levels[begun], lengths, self.clocks)

    @property
    def clock(self) -> float:
        """The mean steps in a unit of time."""
        return float(self.time_shares @ self.clocks if np.ptp(self.clocks) else self.clocks[0])
