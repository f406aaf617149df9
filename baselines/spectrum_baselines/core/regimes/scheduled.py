"""A shift or a trace, whose levels come at known steps. The optimum is found step by step, from the last to the first.

A trace is played round and round, so its values are those that one more lap leaves as they are.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spectrum_baselines.core.activity import working
from spectrum_baselines.core.process import Effects, SolvedProcess, Table
from spectrum_baselines.core.regimes.stacked import StackedProcess
from spectrum_baselines.core.regimes.stepping import Entries, Stepper, Values
from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.arrays import Floats
from spectrum_envs.regimes.course import LOOP, Course
from spectrum_envs.regimes.market import Moving

_BLOCK_ENTRIES, _LONGEST_BLOCK = 2**21, 2**14
_LEAD_IN, _PLAIN_LAPS, _MOST_EXTRA_STEPS = 4096, 4, 2**20
_SETTLED = 1e-10


class Piece(NamedTuple):
    """Steps in one level."""

    level: int
    rows: slice
    """Within its block."""
    begins_stay: bool


class Block(NamedTuple):
    """As many steps as have room for all their values at once."""

    first: int
    steps: int
    pieces: list[Piece]


class ScheduledProcess(StackedProcess):
    """`course` is what is scored: a whole trace, or a shift up to the end of the episode.

    A shift is `lasting` if play goes on past that end, in the last level.
    """

    def __init__(self, market: Moving, parts: Sequence[SolvedProcess[Any]], course: Course, lasting: bool) -> None:
        super().__init__(market, parts)
        self.course, self.lasting = course, lasting
        self.steppers = [Stepper(part, shift) for part, shift in zip(parts, self.shifts, strict=True)]

    @cached_property
    def optimum(self) -> float:
        if self.course.order == LOOP:
            return self._lap[1]
        total = self._induct(self._final_values, self.blocks)[1]
        return total * self._pace

    def best_choices(self) -> Floats:
        raise NotImplementedError("the best choice depends on the step: use `optimal_values`")

    def optimal_values(self) -> Iterator[tuple[Block, Values]]:
        """From the last block to the first. Each block's arrays are overwritten by the next."""
        return self._backwards(self._lap[0] if self.course.order == LOOP else self._final_values, self.blocks)

    def steady_end(self) -> tuple[Floats, Floats]:
        """The optimal values and choices of the states once the last level holds for ever."""
        last = self.course.levels[-1]
        return self.steppers[last].chooser(self.parts[last].values, self.states)

    def occupation(self, policy: Effects) -> tuple[Floats, Floats]:
        _, times, frequencies = self.walk(self.moves_of(policy))
        return self._pace * times.ravel(), self._pace * frequencies.ravel()

    def cuts_short(self, table: Table) -> bool:
        """Also where some of a shift's episodes outlast its `course`."""
        each = (Table(*(array[first : first + self.states] for array in table)) for first in self._firsts)
        if any(part.cuts_short(own) for part, own in zip(self.parts, each, strict=True)):
            return True
        if not self.lasting:
            return False
        chances = self._start_chances()
        self._forwards(self.moves_of(self.policy(table)), chances, self.blocks)
        return bool(chances.sum() > _SETTLED)

    def moves_of(self, policy: Effects) -> list[Entries]:
        """For each level, transposed."""
        size = self.afterstates
        return [
            Entries.of(policy.moves[first : first + self.states][:, level * size : (level + 1) * size].T)
            for level, first in enumerate(self._firsts)
        ]

    def walk(self, moves: list[Entries]) -> tuple[list[Floats], Floats, Floats]:
        """The chances of the states as each block begins; and by level, the totals of `occupation`."""
        chances = self._start_chances()
        if self.course.order != LOOP:
            return self._forwards(moves, chances, self.blocks)
        self._forwards(moves, chances, self.blocks[-self._lead_in :])
        for kept in self._laps():
            found = self._forwards(moves, chances, self.blocks)
            if np.abs(chances - found[0][0]).sum() <= _SETTLED:
                break
            chances += kept * (found[0][0] - chances)
        return found

    def chances_in(self, block: Block, moves: list[Entries], chances: Floats, times: Floats) -> Floats:
        """Those of the states at each step of the block. It carries `chances` on, and adds to `times`."""
        met = np.empty((block.steps, self.states))
        for level, rows, begins_stay in block.pieces:
            if begins_stay and self._starts_anywhere:
                chances += self._starts[level] / len(self.course.levels)
            self.steppers[level].forth(moves[level], chances, met[rows], times[level])
        if self.continuing:
            chances /= chances.sum()  # Over millions of steps, rounding would add up.
        return met

    @cached_property
    def blocks(self) -> list[Block]:
        course, size = self.course, min(max(_BLOCK_ENTRIES // self.states, 1), _LONGEST_BLOCK)
        blocks = [Block(first, min(size, course.length - first), []) for first in range(0, course.length, size)]
        edges = np.union1d(course.starts, np.arange(0, course.length, size))
        columns = edges, np.diff(edges, append=course.length), course.levels_at(edges), np.isin(edges, course.starts)
        for first, steps, level, begins_stay in zip(*(column.tolist() for column in columns), strict=True):
            blocks[first // size].pieces.append(Piece(level, slice(first % size, first % size + steps), begins_stay))
        return blocks

    @property
    def _firsts(self) -> range:
        return range(0, len(self.parts) * self.states, self.states)

    @property
    def _starts_anywhere(self) -> bool:
        """Whether the value is a mean over episodes that start with each stay. A long run forgets its start."""
        return self.course.order == LOOP and not self.continuing

    @cached_property
    def _starts(self) -> list[Floats]:
        return [part.start() for part in self.parts]

    def _start_chances(self) -> Floats:
        return np.zeros(self.states) if self._starts_anywhere else self._starts[self.course.levels[0]].astype(float)

    @property
    def _pace(self) -> float:
        """From a total over the course to the objective."""
        return self.course.clock / self.course.length if self.continuing else 1.0

    @property
    def _lead_in(self) -> int:
        """The blocks that are played before a lap, so that one lap is usually enough. The last may be short."""
        return 2 + _LEAD_IN // self.blocks[0].steps

    @property
    def _final_values(self) -> Floats:
        return self.steady_end()[0] if self.lasting else np.zeros(self.states)

    @cached_property
    def _lap(self) -> tuple[Floats, float]:
        """The values of the states as a lap ends, and the optimum."""
        values = self._induct(np.zeros(self.states), self.blocks[: self._lead_in])[0]
        for kept in self._laps():
            values = values - values.mean() * self.continuing
            earlier, total = self._induct(values, self.blocks)
            gains = earlier - values
            change = np.ptp(gains) if self.continuing else np.abs(gains).max()
            if change <= _SETTLED * np.abs(earlier).max():
                break
            values = earlier + kept * (values - earlier)
        return values, float(gains.mean()) * self._pace if self.continuing else total

    def _laps(self) -> Iterator[float]:
        """For each, the share of its start that the next keeps. A periodic chain settles only if some is kept."""
        yield from [0.0] * _PLAIN_LAPS + [0.25] * (_MOST_EXTRA_STEPS // max(self.course.length, 64))
        raise UnsolvedError.of("this trace", "its values do not settle from one lap to the next")

    def _induct(self, final: Floats, blocks: list[Block]) -> tuple[Floats, float]:
        """The values of the states as the blocks begin, and the mean value of an episode's start."""
        total = 0.0
        for block, values in self._backwards(final, blocks):
            for level, rows, begins_stay in block.pieces if self._starts_anywhere else ():
                total += begins_stay * (self._starts[level] @ values.states[rows.start]) / len(self.course.levels)
        first = values.states[0].copy()
        return first, float(total if self._starts_anywhere else self._start_chances() @ first)

    def _backwards(self, final: Floats, blocks: list[Block]) -> Iterator[tuple[Block, Values]]:
        size, width = blocks[0].steps, self.steppers[0].chooser.width
        room = Values(
            np.empty((size, self.afterstates)), np.empty((size, self.states)), np.empty((size, self.states, width))
        )
        following = final
        with working("the optimum, step by step") as advance:
            for done, block in enumerate(reversed(blocks)):
                advance(done / len(blocks))
                for level, rows, _ in reversed(block.pieces):
                    self.steppers[level].back(following, room.rows(rows))
                    following = room.states[rows.start]
                yield block, room.rows(slice(block.steps))

    def _forwards(
        self, moves: list[Entries], chances: Floats, blocks: list[Block]
    ) -> tuple[list[Floats], Floats, Floats]:
        firsts, count = [], len(self.parts)
        times, frequencies = np.zeros((count, self.afterstates)), np.zeros((count, self.states))
        for block in blocks:
            firsts.append(chances.copy())
            met = self.chances_in(block, moves, chances, times)
            for level, rows, _ in block.pieces:
                frequencies[level] += met[rows].sum(axis=0)
        return firsts, times, frequencies
