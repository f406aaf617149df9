"""Columns of times, as seconds on the file's own clock: since 1970, or since midnight if there is no date."""

import contextlib
import datetime
import functools
import re
from typing import Literal

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.sheets.quantities import Decimal, numbers
from spectrum_envs.sheets.sheet import Column

HOUR, DAY = 3600, 86_400
DATED = 1e8
"""Times from here on, early in 1973, have a date. Smaller ones count from a midnight that the file does not name."""

DateOrder = Literal["day-first", "month-first"]
TimeUnit = Literal["seconds", "minutes", "hours", "days"]

_SECONDS = {"seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
_UNIT_NAMES = {"seconds": r"s|secs?|seconds?", "minutes": r"mins?|minutes?", "hours": r"h|hrs?|hours?"}
_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH = (datetime.date(1899, 12, 30) - _EPOCH).days * DAY
_DAY_NUMBERS = range(25_570, 73_050)
"""A spreadsheet's, for the years 1970 to 2099."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_REMEDY = "write it like 2024-03-25 14:30 or 14:30"

_NUMERIC = re.compile(r"[+-]?[\d,]*\.?\d*(e[+-]?\d+)?|[\d.]+,\d+", re.I)
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_ISO = re.compile(r"^(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?:Z|[+-]\d\d:\d\d)?$", re.MULTILINE | re.ASCII)
_CLOCK_START = re.compile(r"\d\d?(?::\d\d|\s?[AaPp]\.?[Mm])")
_CLOCK = re.compile(
    r"(\d\d?)(?::([0-5]\d)(?::([0-5]\d|60)([.,]\d+)?)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|[a-z]{1,4}t|utc|uhr|h)?\s*(?:[+-]\d\d?(?::?\d\d)?)?(?: [a-z]{3,4})?(?: (\d{4}))?",
    re.I,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|(?<=\d)t$|\bat\s*$")


class UnclearUnitError(SpectrumError):
    """Times are plain numbers that could count any unit."""


def seconds(column: Column, order: DateOrder | None, unit: TimeUnit | None, decimal: Decimal | None) -> Floats:
    """Each cell's time, to the second. A zone or an offset is dropped: the time of day is the one written."""
    if "" in column.cells:
        raise column.error(column.cells.index(""), "is empty: give the row a time, or delete it")
    if unit is None and all(map(_COMPACT.fullmatch, column.cells)):
        spaced = [_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell).rstrip(":") for cell in column.cells]
        return _written(column._replace(cells=spaced), order)
    if _NUMERIC.fullmatch(column.cells[0]) and (unit or not all(map(_COMPACT_DATE.fullmatch, column.cells))):
        return np.round(_counted(column, unit, decimal))
    # NumPy reads plain ISO times, the usual form of long files, several times faster.
    plain = _ISO.findall("\n".join(column.cells))
    if len(plain) == len(column.cells):
        with contextlib.suppress(ValueError):
            return np.floor(np.array(plain, "datetime64[ms]").astype(float) / 1000 + 0.5)
    return _written(column, order)


def midnight(date: datetime.date) -> int:
    return (date - _EPOCH).days * DAY


def midnights(column: Column, order: DateOrder | None, decimal: Decimal | None) -> Floats:
    """The start of each cell's date."""
    if all(map(_is_day_number, column.cells)):
        return np.array(column.cells, float) * DAY + _SPREADSHEET_EPOCH
    return seconds(column, order, None, decimal) // DAY * DAY


def is_date(cell: str) -> bool:
    """Whether it could be one, with or without a time of day."""
    if cell.isdecimal():
        unix = len(cell) in (10, 13) and cell.startswith("1")
        return unix or _is_day_number(cell) or bool(_COMPACT_DATE.fullmatch(cell) or _COMPACT.fullmatch(cell))
    date = _CLOCK_START.split(cell)[0]
    return not _NUMERIC.fullmatch(date) and bool(_date(date, True) or _date(date, False))


def written(time: float, dated: bool) -> str:
    """A time as messages show it."""
    if dated:
        return str(np.datetime64(int(time), "s"))[:-3].replace("T", " ")
    return f"hour {time / HOUR:g}"


def _is_day_number(cell: str) -> bool:
    return len(cell) == 5 and cell.isdecimal() and int(cell) in _DAY_NUMBERS


def _counted(column: Column, unit: TimeUnit | None, decimal: Decimal | None) -> Floats:
    """Plain numbers: Unix time, a spreadsheet's day numbers, 1430 for 14:30, or a count of `unit` from midnight."""
    (values,) = numbers([column], decimal)
    if np.isnan(values).any():
        raise column.error(int(np.argmax(np.isnan(values))), f"is not a time: {_REMEDY}")
    low, high = values.min(), values.max()
    if unit:
        return values * _SECONDS[unit]
    for per_second in (1, 1e3, 1e6, 1e9):
        if low / per_second >= DATED and high / per_second < 1e10:
            return values / per_second
    words = re.findall(r"[a-z]+", column.name.lower())
    named = [name for name, pattern in _UNIT_NAMES.items() if any(re.fullmatch(pattern, word) for word in words)]
    if named in ([], ["hours"]) and low >= 0 and 2000 <= high <= 2400 and np.isin(values % 100, range(60)).all():
        return values // 100 * HOUR + values % 100 * 60
    if named and high < DATED:
        return values * _SECONDS[named[0]]
    if low > _DAY_NUMBERS.start - 1 and high < _DAY_NUMBERS.stop and (values % 1).any():
        return values * DAY + _SPREADSHEET_EPOCH
    if low >= 0 and 0.5 < high <= 1:
        return values * DAY
    if low >= 0 and 18 <= high <= 24:
        return values * HOUR
    unclear = column.error(
        int(np.argmax(np.abs(values - np.median(values)))),
        f"is a time in no clear unit: correct it, or set 'time_unit' to one of {', '.join(_SECONDS)}",
    )
    raise UnclearUnitError(*unclear.args)


def _written(column: Column, order: DateOrder | None) -> Floats:
    """Dates and clock times repeat, so each distinct one is read once."""
    read_clock = functools.cache(_clock)
    dates: dict[str, int] = {}
    first_rows, date_of, clocks = [], [], []
    for row, cell in enumerate(column.cells):
        found = _CLOCK_START.search(cell)
        start = found.start() if found else len(cell)
        clock = read_clock(cell[start:])
        if clock is None:
            raise column.error(row, f"is not a time: {_REMEDY}")
        date = cell[:start] + clock[1]
        if date not in dates:
            dates[date] = len(dates)
            first_rows.append(row)
        date_of.append(dates[date])
        clocks.append(clock[0])
    return _midnights(column.only(first_rows), list(dates), order)[date_of] + clocks


def _clock(text: str) -> tuple[int, str] | None:
    """Seconds since midnight, and the year where it follows the time. Spreadsheets leave out 00:00."""
    match = _CLOCK.fullmatch(text or "0:00")
    if match is None:
        return None
    hour, minute, second, fraction, half, year = match.groups("")
    if half and not 1 <= int(hour) <= 12:
        return None
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    total = 3600 * hours + 60 * int(minute or 0) + int(second or 0) + (fraction[1:2] >= "5")
    return (total, year) if total <= DAY else None


def _midnights(column: Column, dates: list[str], order: DateOrder | None) -> Floats:
    """`dates[i]` is the date part of `column.cells[i]`. One order of day and month must fit them all."""
    orders = (order,) if order else ("day-first", "month-first")
    readings = [[_date(text, candidate == "day-first") for text in dates] for candidate in orders]
    complete = [reading for reading in readings if None not in reading]
    if not complete:
        row = max(reading.index(None) for reading in readings)
        if _date(dates[row], True) is None and _date(dates[row], False) is None:
            raise column.error(row, f"is not a time: {_REMEDY}")
        reason = f"date_order is {order!r}" if order else "earlier rows have them the other way round"
        raise column.error(row, f"has day and month swapped, since {reason}: use one order throughout")
    for row, (one, other) in enumerate(zip(complete[0], complete[-1], strict=True)):
        # Dates with dots, such as 01.02.2024, put the day first wherever they are in use.
        if one != other and "." not in dates[row]:
            raise column.error(
                row, 'could be day/month or month/day: set \'date_order\' to "day-first" or "month-first"'
            )
    return np.array(complete[0], float)


def _date(text: str, day_first: bool) -> int | None:
    parts = re.findall(r"\d+|[a-z]+", _WEEKDAY.sub("", text.lower()))
    if not parts:
        return 0
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4:
        year, month, day = parts
    elif parts[1].isalpha() or (day_first and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return midnight(datetime.date(int(year) + (2000 if len(year) == 2 else 0), number, int(day)))
    except (ValueError, OverflowError):
        return None
