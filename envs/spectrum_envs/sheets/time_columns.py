"""Where a load file keeps its times: in one column, in several such as a date, an hour and a minute, or in headings."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.sheets.quantities import Decimal, is_number, is_whole, mostly_numbers, numbers
from spectrum_envs.sheets.series import REPEATED, filled_down, has_usual_heading
from spectrum_envs.sheets.sheet import Column, plain
from spectrum_envs.sheets.times import DATED, DAY, HOUR, DateOrder, TimeUnit, is_date, midnights, seconds

DATES = ("date", "day", "datum", "fecha")
_CLOCKS = ("time", "time of day", "hour", "hours", "hour of day", "zeit", "uhrzeit", "heure", "hora")
TIMES = (
    *("timestamp", "datetime", *_CLOCKS, "ts", "epoch", "unix time", "start time", "time utc", "timestamp utc"),
    *("zeitstempel", "minute", "minutes", "seconds", *DATES),
)
_LONGEST_DAY = 25 * HOUR
"""That on which summer time ends."""

_YEAR, _MONTH = ("year", "jahr"), ("month", "monat")
_CALENDAR = (*_YEAR, *_MONTH, "week", "weekday", "dayofweek", "dow")
TIME_WORDS = {*map(plain, TIMES), *_CALENDAR, "period", "interval", "quarter"}
_DAY_NAME = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?", re.I)
_SLOT = re.compile(r"quarter(hour)?|halfhour|(settlement|time)?(period|interval|slot)|hr|stunde")
_SLOTS = {DAY: (24, 48, 96, 144, 288), HOUR: (2, 4, 6, 12)}
_SIXTIETHS = {HOUR: ("minute", "mm"), 60: ("second", "sec", "ss")}
_HEADING_HOUR = re.compile(r"(h|hr|he|hour)?[ _]?(\d{1,3})(?:[.,]0+)? ?(h|uhr)?", re.I)
_HEADING_END = re.compile(r"^(\d\d?(?::\d\d)?)\s*(?:[-\u2013]|to)\s*\d\d?(?::\d\d)?(?=\s*h?$)")
_HEADING_CLOCK = re.compile(r"([01]?\d|2[0-4])((:[0-5]\d){1,2} ?(h|uhr|[ap]m)?| ?[ap]m)", re.I)

Table = Mapping[int, Column]
"""Columns by their place in the header."""


class Spelling(NamedTuple):
    """What the user has said of how times are written."""

    order: DateOrder | None
    unit: TimeUnit | None
    decimal: Decimal | None


class Part(NamedTuple):
    """A column that counts steps of so many `seconds`, from `first`, within the hour or the day."""

    place: int
    seconds: int
    first: int


class TimeColumns(NamedTuple):
    spelling: Spelling
    clock: int | None
    date: tuple[int, ...] = ()
    """One column, or those of the year, the month and the day."""
    parts: tuple[Part, ...] = ()

    @property
    def places(self) -> list[int]:
        clock = [] if self.clock is None else [self.clock]
        return [*clock, *self.date, *(part.place for part in self.parts)]

    def completed(self, table: Table, loads: Sequence[int]) -> "TimeColumns":
        """With the other columns that hold the date, or a finer part of the time. The `loads` hold neither."""
        spare = {i: column for i, column in table.items() if i not in self.places and i not in loads}
        found = self._replace(date=self._full_date(table, spare))
        for whole in (DAY, HOUR, 60):
            for i in sorted(spare.keys() - set(found.places)):
                part = _part(i, table[i], whole)
                if part and found._is_divided_by(part, whole, table):
                    found = found._replace(parts=(*found.parts, part))
        return found

    def read(self, table: Table, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """The times of the `rows`, and how far each lies past the end of its row's date, as hours 24 and 25 do."""
        times = np.zeros(len(rows))
        if self.clock is not None:
            times = seconds(table[self.clock].only(rows), *self.spelling)
        for part in self.parts:
            column = table[part.place].only(rows)
            if "" in column.cells:
                raise column.error(column.cells.index(""), "is empty: give the row a time, or delete it")
            times += (numbers([column], ".")[0] - part.first) * part.seconds
        date = self._dates(table) if self.date and times.max() < DATED else None
        if date is None:
            return times, np.zeros(len(rows))
        days = midnights(date.only(rows), self.spelling.order, self.spelling.decimal)
        if times.max() > _LONGEST_DAY and self.clock is not None:
            if np.ptp(days - times) > _LONGEST_DAY:
                problem = "is past the end of its row's day: correct it, or set 'time_unit'"
                raise table[self.clock].only(rows).error(int(np.argmax(times)), problem)
            times %= DAY  # They count on from the first day.
        return days + times, np.maximum(times - (DAY - 1), 0)

    def where_possible(self, table: Table) -> Floats:
        """Every row's time. Only a row with a number beside it needs one: the others may be NaN."""
        rows = range(len(next(iter(table.values())).cells))
        try:
            return self.read(table, rows)[0]
        except SpectrumError:
            others = [column.cells for i, column in table.items() if i not in self.places]
            needed = [row for row in rows if any(is_number(cells[row]) for cells in others)]
            if len(needed) in (0, len(rows)):
                raise
        times = np.full(len(rows), np.nan)
        times[needed] = self.read(table, needed)[0]
        return times

    def _full_date(self, table: Table, spare: Table) -> tuple[int, ...]:
        if self.date and is_date(table[self.date[0]].cells[0]):
            return self.date
        years = [i for i, column in spare.items() if column.heading in _YEAR]
        months = [i for i, column in spare.items() if column.heading in _MONTH]
        if self.date and years and months and is_whole(table[self.date[0]].cells):
            return years[0], months[0], *self.date
        date = None if self.date else date_among(spare)
        if date is not None and np.nanmax(self.where_possible(table)) <= _LONGEST_DAY:
            return (date,)
        return self.date

    def _is_divided_by(self, part: Part, whole: int, table: Table) -> bool:
        """Whether the times are multiples of `whole` that the part tells apart, and some load remains beside it."""
        start = 0 if table[part.place].heading in TIME_WORDS else part.place  # Numbers before it may be names.
        others = [column for i, column in table.items() if i >= start and i not in (*self.places, part.place)]
        if not any(mostly_numbers(column.cells) for column in others):
            return False
        times = self.where_possible(table)
        if np.nansum(times % whole):
            return False
        moments = len(set(times.tolist()))
        return len(set(zip(times.tolist(), table[part.place].cells, strict=True))) > REPEATED * moments

    def _dates(self, table: Table) -> Column | None:
        """None where the column holds only the names or numbers of days."""
        columns = [table[i]._replace(cells=filled_down(table[i])) for i in self.date]
        if len(columns) == 3:
            joined = ["-".join(parts) for parts in zip(*(column.cells for column in columns), strict=True)]
            columns = [columns[2]._replace(cells=joined)]
        return columns[0] if any(map(is_date, set(columns[0].cells))) else None


def is_calendar(column: Column) -> bool:
    """Whether it says which day, week or month a row is of, without being a date."""
    if column.heading in _CALENDAR:
        return is_whole(column.cells) or not mostly_numbers(column.cells)
    return any(column.cells) and all(map(_DAY_NAME.fullmatch, filter(None, column.cells)))


def has_whole_days(column: Column, spelling: Spelling) -> bool:
    """Whether it gives each row a day, and no time of day."""
    if not is_date(column.cells[0]):
        return is_calendar(column) or (column.heading == "day" and spelling.unit is None)
    if is_whole(column.cells):
        return spelling.unit is None and _holds_dates(column)
    dated = column.only([row for row, cell in enumerate(column.cells) if is_date(cell)])
    return len(np.unique(seconds(dated, *spelling) % DAY)) == 1


def times_in_headings(header: Column, spelling: Spelling) -> dict[int, float]:
    """The time that each heading such as `08:00`, `H8` or `8` stands for, by its place. Empty unless several do."""
    starts = [_HEADING_END.sub(r"\1", name) for name in header.cells]
    clocks = [i for i, name in enumerate(starts) if _HEADING_CLOCK.fullmatch(name) or (":" in name and is_date(name))]
    if len(clocks) > 1:
        times = seconds(header._replace(cells=starts).only(clocks), *spelling)
        return dict(zip(clocks, times.tolist(), strict=True))
    found = {i: match for i, name in enumerate(starts) if (match := _HEADING_HOUR.fullmatch(name))}
    counts = {i: int(match[2]) for i, match in found.items()}
    if len(counts) < 2 or len(set(counts.values())) < len(counts):
        return {}
    first, last = min(counts.values()), max(counts.values())
    # Bare numbers could as well name cells, unless they go round the day.
    in_hours = any(match[1] or match[3] for match in found.values()) or (first <= 1 and last - first >= 18)
    if in_hours and last * HOUR <= _LONGEST_DAY:
        return {i: count * HOUR for i, count in counts.items()}
    if first <= 1 and last - first + 1 == len(counts) and len(counts) in _SLOTS[DAY]:
        return {i: (count - first) * DAY / len(counts) for i, count in counts.items()}
    return {}


def date_among(table: Table) -> int | None:
    return next((i for i, column in table.items() if _holds_dates(column)), None)


def _holds_dates(column: Column) -> bool:
    """A spreadsheet's day numbers could as well be loads or names, so they need a heading."""
    cells = set(column.cells[:200]) - {""}
    if is_whole(column.cells[:200]) and max(map(len, cells)) < 8 and column.heading not in DATES:
        return False
    return not has_usual_heading(column.name) and 2 * sum(map(is_date, cells)) > len(cells)


def _part(place: int, column: Column, whole: int) -> Part | None:
    """The column as a division of `whole` seconds, if its values could be one."""
    if not is_whole(column.cells) or has_usual_heading(column.name):
        return None
    values = sorted({float(cell) for cell in set(column.cells) if cell})
    if column.heading in _SIXTIETHS.get(whole, ()) and values[-1] <= 60:
        return Part(place, whole // 60, 0)
    if len(values) not in _SLOTS.get(whole, ()):
        return None
    minutes = list(range(0, 61, 60 // len(values))) if whole == HOUR else []
    if values in (minutes[:-1], minutes[1:]):
        return Part(place, 60, 0)
    # Quarters 1 to 4 look like sectors 1 to 4, so here the heading decides.
    if _SLOT.fullmatch(column.heading) and values[0] <= 1 and values[-1] - values[0] == len(values) - 1:
        return Part(place, whole // len(values), int(values[0]))
    return None
