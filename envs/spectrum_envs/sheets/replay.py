"""A load file as a trace to replay: one series, in the order of its times."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.files import LoadFile
from spectrum_envs.sheets.quantities import is_number, mostly_numbers, numbers, refuse_negative
from spectrum_envs.sheets.series import REPEATED, has_usual_heading, several
from spectrum_envs.sheets.sheet import Sheet, Wanted
from spectrum_envs.sheets.time_columns import TIMES, times_in_headings
from spectrum_envs.sheets.times import DAY, UnclearUnitError
from spectrum_envs.sheets.traces import LOADS, Samples

_GAP = 1.5
"""Samples this many usual steps apart have lost one between them."""
_FAILED = re.compile(r"[+-]?inf(inity)?|#[A-Z/0]+[!?]", re.I)
_KEYS_OF_TIMES = ("time_column", "series_column", "series", "first_day", "last_day")


class _PerhapsUntimed(Sheet):
    single_column = True

    def _is_remark(self, row: list[str], indices: Sequence[int]) -> bool:
        """A number or a failed formula is a sample, even where it stands alone in its row."""
        cell = row[indices[0]].strip()
        alone = sum(map(bool, map(str.strip, row))) == 1
        return not (_FAILED.fullmatch(cell) or (alone and is_number(cell))) and super()._is_remark(row, indices)


class ReplayFile(LoadFile):
    def loads(self) -> Floats:
        if (untimed := self._untimed()) is not None:
            return untimed
        try:
            traces, found = self.chosen()
        except UnclearUnitError:  # Only their order matters.
            traces, found = self.replace(time_unit="hours").chosen()
        if len(found) > 1 and self.series is None and not self.pool:
            key = "column" if traces.layout.is_wide else "series"
            raise SpectrumError(
                f"{several(self.csv, found)}: set {key!r} to one of them, or 'pool' to true for their sum"
            )
        series = [self._in_order(samples) for samples in found.values()]
        times, loads = series[0] if len(series) == 1 else self._summed(series)
        self._warn_of_gaps(times)
        names = [name for name in found if name] or [traces.sheet.names[traces.layout.loads[0]]]
        what = shown(names[0]) if len(names) == 1 else f"the sum of {len(names):,} series"
        traces.sheet.announce(f"{len(loads):,} samples of {what}, in the order of their times")
        return loads

    def _untimed(self) -> Floats | None:
        """The loads in the order of the rows, if the file has no times."""
        if any(getattr(self, key) is not None for key in _KEYS_OF_TIMES) or self.pool:
            return None
        time, load = Wanted("time_column", None, TIMES), Wanted("column", self.column, LOADS)
        sheet = _PerhapsUntimed(Path(self.csv).expanduser(), (time, load), self.worksheet, self.decimal)
        if sheet.matches(time) or times_in_headings(sheet.header(), self.spelling):
            return None
        alone = len(sheet.names) == 1 and self.column is None
        if alone and is_number(sheet.names[0]):
            raise SpectrumError(f"{self.csv} starts with the number {sheet.names[0]}: put the heading 'load' above it")
        if not (alone or sheet.matches(load)):
            return None
        place = 0 if alone else sheet.find(load)
        column, *others = sheet.columns([place], also=[i for i, name in enumerate(sheet.names) if name and i != place])
        if any(has_usual_heading(other.name) or not mostly_numbers(other.cells) for other in others):
            return None  # It may hold times, or the names of series.
        (loads,) = numbers([column], self.decimal, relative=True)
        refuse_negative(column, loads)
        if skipped := column.lines[-1] - sheet.header_line - np.isfinite(loads).sum():
            self._warn_of_missing(skipped)
        loads = loads[~np.isnan(loads)]
        sheet.announce(f"{len(loads):,} samples of {shown(column.name)}, in the order of the rows")
        return loads

    def _in_order(self, samples: Samples) -> Samples:
        """Times with no date come round again each day, so there the rows' own order is kept."""
        times, loads = samples
        moments = len(np.unique(times))
        if times.max() <= 2 * DAY and len(times) > REPEATED * moments:
            days = np.cumsum(np.diff(times, prepend=times[0]) < 0)
            times = times + DAY * days
        pairs = np.column_stack([times, loads])
        firsts = np.sort(np.unique(pairs, axis=0, return_index=True)[1])  # A row that was exported twice counts once.
        kept = firsts[np.argsort(times[firsts], kind="stable")]
        if len(kept) > REPEATED * len(np.unique(times)):
            raise SpectrumError(
                f"{self.csv} has several loads for the same time: set 'series_column' to the column that names their "
                "series, and 'series' to one of them"
            )
        return Samples(times[kept], loads[kept])

    def _summed(self, series: list[Samples]) -> Samples:
        """At the times that every series has. The hour that recurs as summer time ends counts once."""
        once = [np.unique(samples.times, return_index=True) for samples in series]
        times, counts = np.unique(np.concatenate([own for own, _ in once]), return_counts=True)
        shared = times[counts == len(series)]
        if 2 * len(shared) < len(times):
            raise SpectrumError(
                f"the series of {self.csv} share only {len(shared):,} of {len(times):,} times, so they cannot be added "
                "up: set 'series' to one of them"
            )
        parts = [
            samples.loads[rows[np.searchsorted(own, shared)]] for samples, (own, rows) in zip(series, once, strict=True)
        ]
        return Samples(shared, np.sum(parts, axis=0))

    def _warn_of_gaps(self, times: Floats) -> None:
        gaps = np.diff(times)
        if gaps.any():
            steps = gaps / np.median(gaps[gaps > 0])
            if missing := int((steps[steps >= _GAP].round() - 1).sum()):
                self._warn_of_missing(missing)

    def _warn_of_missing(self, count: int) -> None:
        warnings.warn(
            f"{self.csv} lacks {count:,} of its samples, and the others are played with no gap between them: "
            "fill them in to keep the trace's timing",
            stacklevel=2,
        )
