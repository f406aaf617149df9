"""The kinds of file that arguments can name under `csv`: a profile's loads, a fleet's loads and a demand table."""

import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spectrum_envs.core.arguments import MAX_MAGNITUDE, Arguments
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.day import MORE_TIMES, Day, Points
from spectrum_envs.sheets.quantities import Decimal, numbers, refuse_negative
from spectrum_envs.sheets.series import REPEATED, naming_columns, picked, rows_by_series, several
from spectrum_envs.sheets.sheet import Column, Sheet, Wanted
from spectrum_envs.sheets.times import DAY
from spectrum_envs.sheets.traces import Samples, TraceFile, Traces

_OR_ALL = "set 'pool' to true for their sum, or make each a cell with fleet={'loads': FILE}"


class LoadFile(TraceFile):
    """One profile: the file's only series, the sum of those in `series`, or with `pool` the sum of all."""

    pool: bool = False

    def chosen(self) -> tuple[Traces, dict[str, Samples]]:
        """What was read, and those of its series that have loads; with `pool`, without any totals."""
        if self.pool and isinstance(self.series, str | int):
            raise SpectrumError(f"{self.csv} is given both 'series' and 'pool': keep one")
        traces = self.read()
        found = {name: samples for name, samples in traces.series.items() if len(samples.times)}
        if self.pool and len(found) > 1:
            found = traces.cells(found) or found
        return traces, found

    def mean_day(self) -> Points:
        traces, found = self.chosen()
        if len(found) == 1:
            ((name, samples),) = found.items()
            source = self.csv if self.series is None else f"{self.csv}, series {shown(name)},"
            points = _day(source, samples).points(source)
        elif self.pool or self.series is not None:
            points = Day.pooled([Day.of(*samples) for samples in found.values()]).points(self.csv)
        else:
            points = Day.of(*map(np.concatenate, zip(*found.values(), strict=True))).points(self.csv)
            if traces.layout.is_wide:
                raise SpectrumError(f"{several(self.csv, found)}: set 'column' to one of them, {_OR_ALL}")
            remedy = f"set 'series' to one of them, {_OR_ALL}"
            warnings.warn(f"{several(self.csv, found)}, which are averaged into one day: {remedy}", stacklevel=2)
        traces.announce(found)
        return points


class FleetLoads(TraceFile):
    """A fleet's `loads`: each series is a cell, or each of those in `series`."""

    same_rate: bool = False
    """Whether the cells differ only in the shape of their day, and not in its mean."""

    def cells(self, most: int) -> dict[str, tuple[Points, float]]:
        """Each cell's profile and mean load, by its name."""
        traces = self.read()
        if len(traces.series) > most:
            raise SpectrumError(f"{self.csv} holds {len(traces.series):,} series: give at most {most:,}")
        if len(traces.series) < 2 and self.series is None:
            raise SpectrumError(
                f"{self.csv} holds 1 series: set 'series_column' to the column that names the cells, "
                "list their columns in 'series', or pass the file as primary_profile"
            )
        found = {}
        for name, samples in traces.cells(traces.series).items():
            source = f"{self.csv}, series {shown(name)},"
            day = _day(source, samples) if samples.loads.any() else None
            if day is None or len(day.hours) < 2:
                warnings.warn(f"{source} is left out: a cell needs loads at two times of day, not all 0", stacklevel=2)
            else:
                found[name] = day.points(source), day.mean()
        if not found:
            raise SpectrumError(f"{self.csv} has no series with loads at two times of day, not all 0: {MORE_TIMES}")
        traces.announce(found)
        return found


def _day(source: str, samples: Samples) -> Day:
    """The day of what should be one series. Times with no date repeat with each day, so they show nothing."""
    times, loads = samples
    dated, moments = times.max() > 2 * DAY, len(np.unique(times))
    if dated and len(times) > REPEATED * moments < len(np.unique(times + 1j * loads)):
        warnings.warn(
            f"{source} has several loads for the same time, which are averaged: "
            "if they are of several series, set 'series_column' to the column that names them",
            stacklevel=2,
        )
    return Day.of(times, loads)


class DemandFile(Arguments):
    """The rate of calls at each of some prices."""

    kind: Literal["table"] = "table"
    csv: str
    worksheet: str | None = None
    price_column: str | None = None
    column: str | None = None
    series_column: str | None = None
    series: str | int | None = None
    decimal: Decimal | None = None

    def points(self, most: int) -> Points:
        """(price, rate), by rising price."""
        wanted_price = Wanted("price_column", self.price_column, ("price",))
        wanted_rate = Wanted("column", self.column, ("rate", "demand"))
        sheet = Sheet(Path(self.csv).expanduser(), (wanted_price, wanted_rate), self.worksheet, self.decimal)
        first = sheet.find(wanted_price)
        naming = self._naming(sheet, first, sheet.matches(wanted_rate))
        price, rate, *names = sheet.columns([first, sheet.find(wanted_rate, beside=[first, *naming])], also=naming)
        found = rows_by_series(names, range(len(price.cells)))
        what = shown(rate.name)
        if self.series is not None:
            name = picked(self.csv, self.series, found)
            what += f" of {shown(name)}"
            points = self._curve(price.only(found[name]), rate.only(found[name]), most)
        elif len(found) == 1:
            points = self._curve(price, rate, most)
        else:
            remedy = "set 'series' to one of them"
            try:
                points = self._curve(price, rate, most)
            except SpectrumError:
                raise SpectrumError(f"{several(self.csv, found)}: {remedy}") from None
            warnings.warn(f"{several(self.csv, found)}, which are read as one table: {remedy}", stacklevel=2)
        span = f"from {points[0][0]:g} to {points[-1][0]:g}"
        sheet.announce(f"{what} at {len(points):,} prices in {shown(price.name)}, {span}")
        return points

    def _naming(self, sheet: Sheet, price: int, rates: list[int]) -> list[int]:
        if self.series_column is not None:
            return [sheet.find(Wanted("series_column", self.series_column, ()), beside=[price, *rates])]
        others = [i for i in range(len(sheet.names)) if i != price and i not in rates]
        if len(others) + len(rates) < 2:
            return []
        prices, *columns = sheet.columns([price], also=others)
        return naming_columns([prices], dict(zip(others, columns, strict=True)))

    def _curve(self, price: Column, rate: Column, most: int) -> Points:
        columns = price, rate
        prices, rates = numbers(columns, self.decimal)
        known = ~np.isnan(rates)
        for column, values in zip(columns, (prices, rates), strict=True):
            refuse_negative(column, values)
            if (wrong := known & ~(values <= MAX_MAGNITUDE)).any():
                raise column.error(int(np.argmax(wrong)), f"is not valid: use a number from 0 to {MAX_MAGNITUDE:g}")
        points: list[tuple[float, float]] = []
        last = 0
        for row in np.flatnonzero(known)[np.argsort(prices[known], kind="stable")].tolist():
            point = float(prices[row]), float(rates[row])
            if points and point == points[-1]:
                continue
            if points and point[0] == points[-1][0]:
                raise price.error(row, f"is also on line {price.lines[last]}: give each price one rate")
            if points and point[1] > points[-1][1]:
                raise rate.error(row, f"is above the rate on line {rate.lines[last]}: demand must not rise with price")
            points.append(point)
            last = row
        if not 2 <= len(points) <= most:
            raise SpectrumError(f"{self.csv} has rates for {len(points)} prices: give 2 to {most}")
        return tuple(points)


def with_tuples(value: Any) -> Any:
    """After a `BeforeValidator`, strict pydantic no longer takes a JSON list for a tuple."""
    if isinstance(value, dict):
        return {key: with_tuples(item) for key, item in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value
