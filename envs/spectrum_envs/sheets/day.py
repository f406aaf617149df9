"""A series of loads, averaged into one day."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.sheets.times import DAY

Points = tuple[tuple[float, float], ...]

MORE_TIMES = "give at least two, set 'time_column' to their column, or head a column for each like 08:00"

_MARK_SECONDS = 300
_MARKS = DAY // _MARK_SECONDS
_LONG_GAP_HOURS = 12


class Day(NamedTuple):
    """The mean of a series' samples around each five-minute mark of the day."""

    hours: Floats
    loads: Floats

    @classmethod
    def of(cls, times: Floats, loads: Floats) -> "Day":
        half = _MARK_SECONDS / 2
        offsets = (times + half) % DAY
        # Sums in a fixed order, so that the order of the rows cannot change a bit of the result.
        order = np.lexsort((loads, offsets))
        offsets, loads = offsets[order], loads[order]
        _, starts, counts = np.unique(offsets // _MARK_SECONDS, return_index=True, return_counts=True)
        hours = (np.add.reduceat(offsets, starts) / counts - half) % DAY / 3600
        return cls(hours, np.add.reduceat(loads, starts) / counts)

    @classmethod
    def pooled(cls, days: Sequence["Day"]) -> "Day":
        """The sum of the days, so that a gap in one series is no dip in the total."""
        hours = np.unique(np.round(np.concatenate([day.hours for day in days]) * _MARKS / 24) % _MARKS) * 24 / _MARKS
        return days[0] if len(days) == 1 else cls(hours, np.sum([day.at(hours) for day in days], axis=0))

    def at(self, hours: Floats) -> Floats:
        return np.asarray(np.interp(hours, self.hours, self.loads, period=24))

    def mean(self) -> float:
        return float(self.at((np.arange(_MARKS) + 0.5) * 24 / _MARKS).mean())

    def points(self, source: str) -> Points:
        """(hour, load), with the peak at 1."""
        hours, loads = self
        if len(hours) < 2:
            raise SpectrumError(f"{source} has loads for only one time of day: {MORE_TIMES}")
        if not loads.any():
            raise SpectrumError(f"{source} has no load above 0: choose another 'column'")
        gap = np.diff(np.sort(hours), append=hours.min() + 24).max()
        if gap > _LONG_GAP_HOURS:
            warnings.warn(f"{source} has no loads for {gap:.3g} hours of the day; a line bridges them", stacklevel=2)
        return tuple(sorted(zip(hours.tolist(), (loads / loads.max()).tolist(), strict=True)))
