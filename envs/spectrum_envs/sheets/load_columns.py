"""Which of the columns beside the times hold loads, judged by their values.

Rates are scaled by the fleet's mean, so one false cell spoils all. Headings only settle what the values leave open.
"""

import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.quantities import Decimal, is_whole, mostly_numbers, numbers
from spectrum_envs.sheets.series import has_total_name, has_usual_heading
from spectrum_envs.sheets.sheet import Column
from spectrum_envs.sheets.time_columns import TIME_WORDS, Table, is_calendar
from spectrum_envs.sheets.times import DATED, DAY, HOUR

FEW = 8
"""With fewer samples than this, a pattern may be chance."""
LIST_THEM = "list the cells in 'series'"

_KEYS = {*TIME_WORDS, "index", "row", "id", "no", ""}
_USUAL_STEPS = (300, 900, 1800, HOUR, DAY)
_MOST = 0.8
_LARGER = 3


class _Judged(NamedTuple):
    column: Column
    values: Floats
    """Those that are not missing."""
    fault: str | None = None
    """Why they cannot be loads."""
    doubt: str | None = None
    """Why they may be something else."""

    @property
    def is_sound(self) -> bool:
        return bool(self.values.any()) and not (self.fault or self.doubt or has_total_name(self.column.name))


def load_columns(
    table: Table, times: Floats, step: float, clock: int, decimal: Decimal | None, are_cells: bool
) -> list[int]:
    """The places of those that may be loads; it warns of the others. If they `are_cells`, doubts are raised too.

    `step` is the time between samples, and `clock` the place of the time column.
    """
    numeric = _values(table, decimal)
    judged = {i: _judged(table[i], values, times, step, i < clock < max(numeric)) for i, values in numeric.items()}
    possible = [one for one in judged.values() if one.values.any() and not one.fault]
    families = {family(one.column.name) for one in possible}
    all_flat = not any(np.ptp(one.values) for one in possible)
    kept = {}
    for i, one in judged.items():
        if one.column.heading in _KEYS:
            if one.is_sound and one.column.name and not is_whole(one.column.cells):
                kept[i] = one
            elif one.is_sound:
                _leave_out(one.column, "is not headed as a cell")
        elif one.fault and possible:
            fits_in = all_flat and not np.ptp(one.values) and one.values[0] < _LARGER * _peak(possible)
            if i > clock and (fits_in or family(one.column.name) in families):
                kept[i] = one
            else:
                _leave_out(one.column, one.fault)
        else:
            kept[i] = one
    if are_cells and possible:
        _raise_doubts(kept, clock)
    return list(kept)


def family(name: str) -> str:
    """What the names of numbered or lettered cells have in common, such as `Cell 7` and `Cell 12`, or `A` and `B`."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![^\W\d_])[a-z](?![^\W\d_])", "a", name.lower()))


def are_one_family(names: Collection[str]) -> bool:
    """Whether most are."""
    families = [family(name) for name in names]
    return len(names) > 1 and max(np.unique(families, return_counts=True)[1]) >= _MOST * len(names)


def is_success_rate(loads: Floats) -> bool:
    """Whether it stays just under 100, as an availability does."""
    return bool(len(loads) >= FEW and loads.max() <= 100 and np.quantile(loads, 0.1) >= 90 and np.ptp(loads) > 0)


def _values(table: Table, decimal: Decimal | None) -> dict[int, Floats]:
    """Those of the columns that hold numbers, or nothing."""
    numeric, found = {}, {}
    for i, column in table.items():
        if column.heading in _KEYS:
            with suppress(SpectrumError):
                found[i] = numbers([column], decimal)[0]
        elif mostly_numbers(column.cells) or not any(column.cells):
            numeric[i] = column
        elif not (is_calendar(column) or has_usual_heading(column.name)):
            warnings.warn(f"{column.path}: column {shown(column.name)} holds no loads, and is skipped", stacklevel=2)
    found |= zip(numeric, numbers(list(numeric.values()), decimal, relative=True), strict=True)
    return {i: found[i] for i in sorted(found)}


def _judged(column: Column, values: Floats, times: Floats, step: float, before_time: bool) -> _Judged:
    known = ~np.isnan(values) & ~np.isnan(times)
    values, times = values[known], times[known]
    if not values.any():
        return _Judged(column, values)
    leads = before_time and is_whole(column.cells)
    return _Judged(column, values, _fault(values, times, step, leads), _doubt(column, values, times, leads))


def _fault(values: Floats, times: Floats, step: float, leads: bool) -> str | None:
    """A column `leads` if it has whole numbers, and stands before the time."""
    if np.mean(values < 0) > 0.5:
        return "is mostly negative"
    usual = float(np.median(values))
    is_step = any(abs(usual * unit - step) <= step / 50 for unit in (0.001, 1, 60)) or usual in _USUAL_STEPS
    if is_step and usual > 1 and np.mean(values == usual) >= _MOST:
        return f"holds the length of a period, {usual:g}"
    if len(values) < FEW and not leads:
        return None
    if _counts_rows(values, leads):
        return "counts the rows"
    if _is_part_of_time(values, times, step):
        return "holds a part of the time"
    if np.ptp(times) > 1.5 * DAY and (_rises(values) or _rises(values[np.argsort(times)])):
        return "only rises, as an index or a running sum does"
    return None


def _counts_rows(values: Floats, leads: bool) -> bool:
    """They may have been sorted since, or start again with each part of a joined file."""
    if len(values) < 2 or (values.min() > 1 and not leads):
        return False
    each_once = np.array_equal(np.sort(values), values.min() + np.arange(len(values)))
    return each_once or bool(np.mean(np.diff(values) == 1) >= _MOST and (leads or values.max() > 24))


def _is_part_of_time(values: Floats, times: Floats, step: float) -> bool:
    if times.min() >= DATED:
        years = times.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
        if (values == years).all() or any(np.abs(values / unit - times).max() <= DAY for unit in (1, 1000)):
            return True
    if np.ptp(values) == 0:
        return False
    for unit, cycle in ((HOUR, DAY), (step or HOUR, DAY), (60, HOUR)):
        offsets = (values - times % cycle // unit) % (cycle / unit)
        if values.max() <= cycle / unit and np.ptp(offsets) == 0:
            return True
    days = len(np.unique(times // DAY))
    return days <= len(times) / 4 and len(np.unique(times // DAY + 1j * values)) == days


def _rises(values: Floats) -> bool:
    """Whether it never falls, and mostly moves."""
    steps = np.diff(values)
    return bool(steps.min() >= 0 and np.mean(steps > 0) > 0.5)


def _doubt(column: Column, values: Floats, times: Floats, leads: bool) -> str | None:
    if leads:
        return "has whole numbers before the time, as ids do"
    if has_usual_heading(column.name) and is_whole(column.cells):
        return "has whole numbers under a heading for names"
    if len(values) < FEW:
        return None
    if np.quantile(values, 0.9) - np.quantile(values, 0.1) <= values.min() / 100 and values.min() > 0:
        return f"stays at about {np.median(values):.6g}"
    if is_success_rate(values):
        return "stays just under 100, as a success rate does"
    longer_than_a_morning = np.ptp(times) > 0.75 * DAY
    return "only rises" if _rises(values) and (longer_than_a_morning or not np.ptp(np.diff(values))) else None


def _leave_out(column: Column, reason: str) -> None:
    remedy = f"if it is a cell, {LIST_THEM}" if column.name else "give it a heading if it is a cell"
    warnings.warn(f"{column.path}: column {shown(column.name)} {reason}, and is left out; {remedy}", stacklevel=2)


def _raise_doubts(kept: dict[int, _Judged], clock: int) -> None:
    """A flat cell looks like a setting. It is refused only where it also stands apart from the sound columns."""
    sound = {i: one for i, one in kept.items() if one.is_sound}
    names = [one.column.name for one in sound.values()]
    families, peak = set(map(family, names)), _peak(sound.values())
    for i, (column, values, fault, doubt) in kept.items():
        is_stranger = bool(sound) and family(column.name) not in families
        if has_total_name(column.name) or not (fault or (doubt and is_stranger)):
            continue
        about = f"{column.path}: column {shown(column.name)} {fault or doubt}"
        is_larger = values.min() > (1 if is_success_rate(values) else _LARGER) * peak
        if is_stranger and (is_larger or (i < min(sound) and (i < clock or are_one_family(names)))):
            raise SpectrumError(
                f"{about}, so it may be no load: {LIST_THEM}, set 'column' to the one load, "
                "or set 'series_column' to it if it names the cells"
            )
        warnings.warn(f"{about}, and is read as a cell; if it is none, delete it or {LIST_THEM}", stacklevel=2)


def _peak(columns: Iterable[_Judged]) -> float:
    return max((float(one.values.max()) for one in columns), default=0.0)
