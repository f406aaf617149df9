"""What the steps of training earned and used, as running totals. Its size does not grow with the steps."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spectrum_baselines.core.suite import episode_length
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import CELL, Market
from spectrum_envs.regimes.course import ONCE
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.tasks.scenario import Scenario

STEPS, REWARD, INFO = range(3)
"""The columns of the totals. From `INFO` on, there is one for each of `Ledger.keys`."""

LONGEST_TAPE = 2**15
_MOST_ENTRIES, _MOST_STRETCHES = 32, 128


class Entry(NamedTuple):
    """The totals after so many counted `steps`. A step that a lane spends on a reset is counted, and not played."""

    steps: int
    totals: Floats
    """A row for each cell."""
    by_stretch: Floats
    """The steps that were played in each stretch of an episode. Whole episodes may be left out."""


@dataclass(slots=True)
class SingleTotals:
    """Of the steps that single envs have played in one cell."""

    info: Floats
    columns: Array
    steps: int = 0
    reward: float = 0.0
    tape: bytearray = field(default_factory=bytearray)
    """The last steps' `info`, if the ledger has `keys`. Copying one is quicker than adding it."""

    def add_tape(self) -> None:
        tape, self.tape = self.tape, bytearray()
        self.info += np.frombuffer(tape).reshape(-1, len(self.info)).sum(axis=0) if tape else 0.0


class Ledger:
    """Its entries are evenly spaced. Whenever there are too many, every second one is dropped."""

    def __init__(self, scenario: Scenario) -> None:
        market = scenario.market
        named = (key for metric in market.layout.constraints for key in (metric.total, metric.per))
        self.keys = tuple(dict.fromkeys(key for key in named if key))
        """Those of `info` that the constraints are made of."""
        self.episode = _scheduled_steps(market, scenario.max_episode_steps)
        self.stretch = math.ceil(self.episode / _MOST_STRETCHES)
        """The steps in each; 0 where it does not matter which part of an episode is played."""
        self.entries: list[Entry] = []
        self._totals = np.zeros((len(market.cost_terms), INFO + len(self.keys)))
        self._by_stretch = np.zeros(self.stretch and math.ceil(self.episode / self.stretch))
        self._spacing, self._columns = 1, np.zeros(0, np.int64)
        self.singles: dict[tuple[int, int], SingleTotals] = {}
        self.single_stretches = [0] * len(self._by_stretch)
        """Single envs add to these themselves, since a call or an index into an array would slow them by 4% or more."""

    @property
    def steps(self) -> int:
        """The counted steps at the last entry."""
        return self.entries[-1].steps if self.entries else 0

    def enter(self, steps: int) -> int:
        """Keep the totals as they are after `steps`. Returns the steps at which the next entry is due."""
        while len(self.entries) >= _MOST_ENTRIES:
            self._spacing *= 2
            firsts = {entry.steps // self._spacing: entry for entry in reversed(self.entries)}
            self.entries = [entry for place, entry in reversed(firsts.items()) if place]
        if steps > self.steps:
            totals = self._totals.copy()
            for (cell, _), own in list(self.singles.items()):
                own.add_tape()
                totals[cell] += own.steps, own.reward, *own.info[own.columns]
            self.entries.append(Entry(steps, totals, self._by_stretch + self.single_stretches))
        return (steps // self._spacing + 1) * self._spacing

    def place_for(self, lanes: Lanes) -> tuple[int, int]:
        """The key in `singles` for the episode that a single env has just begun."""
        size = len(lanes.layout.info_keys)
        place = int(lanes.lane_cells()[0]), size
        if place not in self.singles:
            self.singles[place] = SingleTotals(np.zeros(size), self._columns_of(lanes))
        return place

    def add_lanes(self, lanes: Lanes, rewards: Floats, info: Floats) -> None:
        """A step of every lane, before any of them is reset."""
        columns = self._columns_in(lanes)
        _add(self._totals, self._by_stretch, self.stretch, columns, lanes.states, lanes.elapsed, rewards, info)

    def add_rollout(self, lanes: Lanes, by_cell: Floats, elapsed_before: Array) -> None:
        """`by_cell` is that of a `Rollout`, whose columns are the steps, the reward and then all of `info`."""
        _add_cells(self._totals, self._columns_in(lanes), by_cell)
        if self.stretch:
            _add_stretches(self._by_stretch, self.stretch, elapsed_before, lanes.elapsed)

    def _columns_in(self, lanes: Lanes) -> Array:
        """All steps are on one face, so the first lanes serve for all."""
        if len(self._columns) < len(self.keys):
            self._columns = self._columns_of(lanes)
        return self._columns

    def _columns_of(self, lanes: Lanes) -> Array:
        return np.array([lanes.layout.info_keys.index(key) for key in self.keys], np.int64)


def _scheduled_steps(market: Market, max_episode_steps: int) -> int:
    """The length of an episode whose steps are unlike, as the hours of a day or the sides of a shift are; else 0."""
    if ending := market.own_ending():
        return min(ending.steps, max_episode_steps or ending.steps)
    if not market.episode_limit(None):  # It ends its episodes without saying when.
        return episode_length(market, max_episode_steps)
    is_shift = isinstance(market, Moving) and market.course.order == ONCE
    return max_episode_steps if is_shift else 0


@compiled
def _add(
    totals: Floats,
    by_stretch: Floats,
    stretch: int,
    columns: Array,
    states: Floats,
    elapsed: Array,
    rewards: Floats,
    info: Floats,
) -> None:
    """A lane whose `elapsed` is 0 spent the step on a reset, and has no reward and no `info`."""
    if len(totals) == 1:
        played, earned = 0, 0.0
        for lane in range(len(rewards)):
            played += elapsed[lane] > 0
            earned += rewards[lane]
        totals[0, STEPS] += played
        totals[0, REWARD] += earned
    for lane in range(len(rewards) if len(totals) > 1 else 0):
        totals[int(states[lane, CELL]), STEPS] += elapsed[lane] > 0
        totals[int(states[lane, CELL]), REWARD] += rewards[lane]
    for lane in range(len(rewards) if len(columns) else 0):
        cell = int(states[lane, CELL]) if len(totals) > 1 else 0
        for i in range(len(columns)):
            totals[cell, INFO + i] += info[lane, columns[i]]
    for lane in range(len(rewards) if stretch else 0):
        if elapsed[lane]:
            by_stretch[min((elapsed[lane] - 1) // stretch, len(by_stretch) - 1)] += 1


@compiled
def _add_cells(totals: Floats, columns: Array, by_cell: Floats) -> None:
    for cell in range(len(totals)):
        totals[cell, STEPS] += by_cell[cell, STEPS]
        totals[cell, REWARD] += by_cell[cell, REWARD]
        for i in range(len(columns)):
            totals[cell, INFO + i] += by_cell[cell, INFO + columns[i]]


@compiled
def _add_stretches(by_stretch: Floats, stretch: int, before: Array, after: Array) -> None:
    """The steps from each lane's place in an episode `before` to that `after`, but for whole episodes."""
    for lane in range(len(before)):
        low, high = min(before[lane], after[lane]), max(before[lane], after[lane])
        sign = 1 if after[lane] > before[lane] else -1
        for place in range(low // stretch, min(high // stretch + 1, len(by_stretch))):
            by_stretch[place] += sign * (min(high, (place + 1) * stretch) - max(low, place * stretch))
