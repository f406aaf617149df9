"""Which columns of a load file hold the times, the loads and the names of series."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.load_columns import load_columns
from spectrum_envs.sheets.quantities import is_whole, mostly_numbers
from spectrum_envs.sheets.series import (
    REPEATED,
    fitting,
    has_total_name,
    has_usual_heading,
    naming_columns,
    picked,
    polled_in_turn,
    step_of,
)
from spectrum_envs.sheets.sheet import Column, Sheet, Wanted, listed
from spectrum_envs.sheets.time_columns import (
    DATES,
    TIME_WORDS,
    Spelling,
    Table,
    TimeColumns,
    date_among,
    has_whole_days,
    is_calendar,
    times_in_headings,
)
from spectrum_envs.sheets.times import DATED


class Request(NamedTuple):
    """What the user has said of a file."""

    time: Wanted
    load: Wanted
    series_column: str | None
    series: Sequence[str | int]
    spelling: Spelling


class Layout(NamedTuple):
    when: TimeColumns
    loads: list[int]
    naming: list[int]
    hours: list[float] | None = None
    """The time of each column of loads, where a row is a day."""
    is_wide: bool = False
    """Whether each column of loads is a series."""
    label: str | None = None
    """The heading of a column that has the same word in every row, such as the name of the file's one cell."""


def layout_of(sheet: Sheet, request: Request) -> Layout:
    layout = _row_a_day(sheet, request) or _row_a_time(sheet, request)
    for i in layout.loads:
        if sheet.names.count(sheet.names[i]) > 1 and layout.hours is None:
            raise SpectrumError(f"{sheet.path} has two columns {shown(sheet.names[i])}: give them different names")
    return layout


def _row_a_day(sheet: Sheet, request: Request) -> Layout | None:
    """None unless the headings are times, and the rows have no time of day."""
    hours = times_in_headings(sheet.header(), request.spelling) if request.load.named is None else {}
    if not hours:
        return None
    date = sheet.find(request.time) if request.time.named else sheet.look_for(request.time)
    if date is None:
        date = date_among({i: column for i, column in _table(sheet, list(hours)).items() if i not in hours})
    dates = () if date is None else (date,)
    table = _table(sheet, [*dates, *hours])
    if date is not None and not has_whole_days(table[date], request.spelling):
        return None
    naming = _named(sheet, request, [*dates, *hours])
    others = {i: column for i, column in table.items() if i not in hours and i not in dates}
    others = {i: column for i, column in others.items() if not (has_total_name(column.name) or is_calendar(column))}
    # With no date, a first column of numbers or clocks may be the times of numbered cells, under an unusual heading.
    first = others.get(0) if date is None and not naming else None
    if first and first.cells[0][:1].isdigit() and not has_usual_heading(first.name):
        return None
    numeric = [i for i, column in others.items() if mostly_numbers(column.cells)]
    ids = [i for i in numeric if i < min(hours) and is_whole(others[i].cells)]
    labels = {i: column for i, column in others.items() if i in ids or i not in numeric}
    naming = naming or naming_columns([table[i] for i in dates], labels, least_rows=1)
    if skipped := [sheet.names[i] for i in numeric if i not in naming and sheet.names[i]]:
        remedy = "head a column of loads like 08:00"
        warnings.warn(
            f"{sheet.path}: the numbers under {listed(skipped)} have no time, and are skipped; {remedy}", stacklevel=2
        )
    return Layout(TimeColumns(request.spelling, None, dates), list(hours), naming, list(hours.values()))


def _row_a_time(sheet: Sheet, request: Request) -> Layout:
    clock = sheet.find(request.time)
    date = sheet.look_for(Wanted("time_column", None, DATES))
    when = TimeColumns(request.spelling, clock, () if date is None or date == clock else (date,))
    loads = sheet.matches(request.load)
    naming = _named(sheet, request, [*when.places, *loads])
    if len(sheet.names) - len(when.places) - len(naming) > 1:
        table = _table(sheet, when.places)
        when = when.completed(table, [*loads, *naming])
        times = when.where_possible(table)
        others = {i: column for i, column in table.items() if i not in [*when.places, *loads, *naming]}
        naming = naming or _naming([table[i] for i in when.places], times, others, clock, bool(loads))
        if request.load.named is None and _are_headings(request.series, sheet, [table[i] for i in naming]):
            return Layout(when, _picked_columns(sheet, request.series, when.places), [], is_wide=True)
        others = {i: column for i, column in others.items() if i not in naming}
        if request.load.named is None and not loads and len(others) > 1:
            step = step_of(times, [table[i] for i in naming])
            found = load_columns(others, times, step, clock, request.spelling.decimal, are_cells=not naming)
            if len(found) == 1 or (found and not naming):
                return Layout(when, found, naming, is_wide=len(found) > 1, label=_label(others))
    elif request.load.named is None and request.series and not naming:
        return Layout(when, _picked_columns(sheet, request.series, when.places), [], is_wide=True)
    taken = when.places if request.load.named else [*when.places, *naming]
    return Layout(when, [sheet.find(request.load, beside=taken)], naming)


def _table(sheet: Sheet, keys: Sequence[int]) -> Table:
    """Every column, in the rows that the `keys` show to be data."""
    others = [i for i in range(len(sheet.names)) if i not in keys]
    return dict(sorted(zip([*keys, *others], sheet.columns(keys, also=others), strict=True), key=lambda pair: pair[0]))


def _named(sheet: Sheet, request: Request, taken: Sequence[int]) -> list[int]:
    if request.series_column is None:
        return []
    return [sheet.find(Wanted("series_column", request.series_column, ()), beside=taken)]


def _naming(keys: list[Column], times: Floats, others: Table, clock: int, has_load: bool) -> list[int]:
    """Which of the `others` name each row's series."""
    calendar = {i: column for i, column in others.items() if is_calendar(column)}
    rest = {i: column for i, column in others.items() if i not in calendar}
    if len(rest) + has_load < 2:
        return naming_columns(keys, calendar)
    repeats = len(times) > REPEATED * len(np.unique(times))
    overlaid = repeats and np.nanmax(times) < DATED
    # Where many days lie over each other, counts too come at every time. The last column is then the load.
    may_be_load = overlaid and not has_load and min(rest) < clock < max(rest) and is_whole(rest[max(rest)].cells)
    load = max(rest) if may_be_load and not has_usual_heading(rest[max(rest)].name) else None
    naming = naming_columns([*keys, *calendar.values()], {i: column for i, column in rest.items() if i != load})
    if overlaid:
        return naming
    if not (has_load or repeats):
        naming = [i for i in naming if i < clock or not _is_cell_itself(rest[i], len(rest))]
    spare = {i: column for i, column in rest.items() if i not in naming and column.heading not in TIME_WORDS}
    if len(rest) - len(naming) + has_load > 1:
        naming += polled_in_turn(times, [rest[i] for i in naming], spare, clock)
    return sorted(naming)


def _is_cell_itself(column: Column, columns: int) -> bool:
    """Whether a column headed like `Station`, in a file with one row for each time, holds the loads of that cell."""
    varies = mostly_numbers(column.cells) and len(set(column.cells)) > 1
    return varies and (columns > 2 or not is_whole(column.cells))


def _label(table: Table) -> str | None:
    alike = [column for column in table.values() if len(set(column.cells)) == 1]
    return next((column.name for column in alike if column.cells[0][:1].isalpha() and column.name), None)


def _are_headings(series: Sequence[str | int], sheet: Sheet, naming: Sequence[Column]) -> bool:
    """Whether `series` lists columns, as it does unless the rows name several series."""
    if not series or any(len(set(column.cells)) > 1 for column in naming):
        return False
    return not naming or any(fitting(name, sheet.names) for name in series)


def _picked_columns(sheet: Sheet, series: Sequence[str | int], taken: Sequence[int]) -> list[int]:
    places = {name: i for i, name in enumerate(sheet.names) if name and i not in taken}
    return sorted({places[picked(str(sheet.path), name, places)] for name in series})
