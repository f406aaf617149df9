"""The series of a load file, sample by sample."""

import datetime
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Flags, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.layout import Layout, Request, layout_of
from spectrum_envs.sheets.likeness import refuse_counters, sum_among
from spectrum_envs.sheets.load_columns import LIST_THEM
from spectrum_envs.sheets.quantities import Decimal, numbers, refuse_negative
from spectrum_envs.sheets.series import has_usual_heading, is_total, picked, respelt, rows_by_series
from spectrum_envs.sheets.sheet import Sheet, Wanted, listed
from spectrum_envs.sheets.time_columns import TIMES, Spelling
from spectrum_envs.sheets.times import DATED, DAY, HOUR, DateOrder, TimeUnit, midnight, written

LOADS = ("load", "value")


class Samples(NamedTuple):
    """Times in seconds, in the order of the file, and the load at each."""

    times: Floats
    loads: Floats


class Traces(NamedTuple):
    """What was read from a file."""

    file: "TraceFile"
    sheet: Sheet
    layout: Layout
    series: dict[str, Samples]
    """Each by its name; one with no loads is empty."""

    def cells(self, names: Collection[str]) -> dict[str, Samples]:
        """Those of these series that are no totals. Unless the user chose them, they must be alike."""
        path, found = self.file.csv, {name: self.series[name] for name in names}
        if self.file.series is not None:
            return found
        found = {name: samples for name, samples in found.items() if not is_total(name, path)}
        total = sum_among(path, found)
        found = {name: samples for name, samples in found.items() if name != total}
        named_as_cells = all(has_usual_heading(self.sheet.names[i]) for i in self.layout.naming)
        if self.layout.is_wide or not (named_as_cells or self.file.series_column):
            key = "column" if self.layout.is_wide else "series"
            remedy = f"pass the file as primary_profile with {key!r} set to the load, or {LIST_THEM}"
            refuse_counters(path, {name: samples.loads for name, samples in found.items()}, self.layout.label, remedy)
        return found

    def announce(self, names: Collection[str]) -> None:
        """Say which series were used, with their time columns and their span."""
        layout, headings = self.layout, self.sheet.names
        when = [shown(headings[i]) for i in sorted(layout.when.places)]
        if layout.hours is not None:
            when.append(f"the headings {shown(headings[layout.loads[0]])} to {shown(headings[layout.loads[-1]])}")
        what = f"{len(names):,} series" + (f" ({listed(names)})" if any(names) else "")
        if layout.hours is None and not layout.is_wide:
            what += f" of {shown(headings[layout.loads[0]])}"
        if layout.naming:
            what += f" named by {' + '.join(shown(headings[i]) for i in layout.naming)}"
        first = min(self.series[name].times.min() for name in names)
        last = max(self.series[name].times.max() for name in names)
        span = f"from {written(first, last >= DATED)} to {written(last, last >= DATED)}"
        self.sheet.announce(f"{what}, timed by {' + '.join(when)}, {span}")


class TraceFile(Arguments):
    """Loads over time, for one day or many, and for one cell or many.

    Dates with dots are day-first unless they cannot be. Where two columns name a series, such as a site and a sector,
    its name is both with a space between.
    """

    csv: str
    worksheet: str | None = None
    column: str | None = None
    time_column: str | None = None
    series_column: str | None = None
    series: str | int | tuple[str | int, ...] | None = None
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None
    decimal: Decimal | None = None
    shift_hours: Annotated[float, Field(ge=-24, le=24)] = 0.0
    """Added to every time: the offset from UTC, for Unix times."""
    first_day: datetime.date | None = None
    last_day: datetime.date | None = None

    @property
    def spelling(self) -> Spelling:
        return Spelling(self.date_order, self.time_unit, self.decimal)

    def read(self) -> Traces:
        """Every series, or those in `series`."""
        if self.series == ():
            raise SpectrumError(f"{self.csv} is given an empty list as 'series': name one, or leave the key out")
        wanted = (self.series,) if isinstance(self.series, str | int) else self.series or ()
        time = Wanted("time_column", self.time_column, TIMES)
        load = Wanted("column", self.column, LOADS)
        sheet = Sheet(Path(self.csv).expanduser(), (time, load), self.worksheet, self.decimal)
        layout = layout_of(sheet, Request(time, load, self.series_column, wanted, self.spelling))
        found = dict(sorted(self._samples(sheet, layout).items()))
        if wanted:
            filled = [name for name, samples in found.items() if len(samples.times) or layout.is_wide]
            found = {name: found[name] for name in sorted({picked(self.csv, name, filled) for name in wanted})}
        return Traces(self, sheet, layout, found)

    def _samples(self, sheet: Sheet, layout: Layout) -> dict[str, Samples]:
        places = [*layout.when.places, *layout.loads]
        table = dict(zip([*places, *layout.naming], sheet.columns(places, also=layout.naming), strict=True))
        columns = [table[i] for i in layout.loads]
        loads = np.transpose(numbers(columns, self.decimal, relative=len(columns) == 1))
        for column, values in zip(columns, loads.T, strict=True):
            refuse_negative(column, values)
        known = np.flatnonzero(~np.isnan(loads).all(axis=1)).tolist()
        if not known:
            raise columns[0].error(0, "is not a load, and no other row has one: choose another 'column'")
        times, overrun = np.full((2, len(loads), 1), np.nan)
        times[known, 0], overrun[known, 0] = layout.when.read(table, known)
        if layout.hours is not None:
            hours = np.array([layout.hours])
            if hours.max() >= DATED:
                times = np.broadcast_to(hours, loads.shape).copy()
            else:
                times, overrun = times + hours, np.maximum(hours - (DAY - 1), 0)
        times += round(HOUR * self.shift_hours)
        kept = self._within_days(times - overrun) & ~np.isnan(loads)
        if not kept.any():
            raise SpectrumError(f"{self.csv} has no rows from 'first_day' to 'last_day': widen them, or leave them out")
        times = np.broadcast_to(times, loads.shape)
        if layout.is_wide:
            parts: Mapping[str, Any] = {column.name: np.s_[:, i] for i, column in enumerate(columns)}
        else:
            rows = rows_by_series([table[i] for i in layout.naming], range(len(loads)))
            parts = respelt(self.csv, rows, times[:, 0])
        return {name: Samples(times[part][kept[part]], loads[part][kept[part]]) for name, part in parts.items()}

    def _within_days(self, times: Floats) -> Flags:
        days = [midnight(day) for day in (self.first_day, self.last_day) if day]
        if days and np.nanmax(times) < DATED <= max(days):
            raise SpectrumError(
                f"{self.csv} has no dates for 'first_day' and 'last_day' to choose from: "
                "write them like 2024-03-25 in a column headed Date, or leave these keys out"
            )
        start = midnight(self.first_day) if self.first_day else -np.inf
        end = midnight(self.last_day) + DAY if self.last_day else np.inf
        return (start <= times) & (times < end)
