"""Files that hold several series, such as the loads of many cells: which rows belong to which, and which are totals."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.quantities import is_whole, mostly_numbers
from spectrum_envs.sheets.sheet import UNIT, Column, listed, plain
from spectrum_envs.sheets.times import DAY

REPEATED = 1.25
"""Rows for each time above which times count as repeated. The hour that recurs when summer time ends stays below."""

_OTHER_COLUMNS = 8
_FULL = 0.8
_STEADY = 0.6
_USUAL = re.compile(r"(cell|site|sector|(base)?station|[eg]?nodeb?|[eg]nb|bts|object|series|zelle|standort)?(name|id)?")
_SUM = r"(grand|sub)?[ -]?(totals?|totale|sum|summe|gesamt(summe|ergebnis)?|overall|all(?= (sites|cells)))"
_STATISTIC = r"average|avg|mean|median|min(imum)?|max(imum)?"
_OF_WHAT = r"\s*[(\[:].*|\W+\d+ \w+|\W+(of|for|all|across|over|sites|cells|général|general)\b.*"
_TOTAL = re.compile(rf"\W*({_SUM}|{_STATISTIC})({_OF_WHAT})?\W*|.* (sub-?)?totals?:?", re.I)
_PERHAPS_TOTAL = re.compile(r"(?<![a-z])(sub)?totals?(?![a-z])", re.I)


def has_total_name(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name))


def is_total(name: str, where: str) -> bool:
    """Whether `name` stands for a summary of other cells. It warns if so, and also if the name leaves it open."""
    if has_total_name(name):
        warnings.warn(
            f"{where}: {shown(name)} is not read as a cell but as a total; rename it if it is one cell", stacklevel=2
        )
        return True
    if _PERHAPS_TOTAL.search(name):
        warnings.warn(f"{where}: {shown(name)} is read as a cell; delete it if it is a total", stacklevel=2)
    return False


def has_usual_heading(name: str) -> bool:
    """Whether a column is headed as those of names are, such as `Cell` or `Site ID`."""
    heading = plain(UNIT.sub("", name))
    return bool(heading and _USUAL.fullmatch(heading))


def naming_columns(keys: Sequence[Column], others: Mapping[int, Column], least_rows: int = 2) -> list[int]:
    """Which of the `others` say what series a row belongs to. Within one series, the `keys` (times or prices) differ.

    A column counts if it has a usual heading, such as `Cell`, or if it tells apart rows that have the same keys.
    """
    usual = [i for i, column in others.items() if has_usual_heading(column.name)]
    codes = {i: _codes(filled_down(others[i])) for i in dict.fromkeys([*usual, *list(others)[:_OTHER_COLUMNS]])}
    codes = {i: code for i, code in codes.items() if _count(code) <= len(code) / least_rows}
    if not codes:
        return []
    series = np.zeros_like(next(iter(codes.values())))
    key = _joined(series, *(_codes(column.cells) for column in keys))
    numeric = {i: mostly_numbers(others[i].cells) for i in codes}
    chosen = []
    for i in sorted(codes, key=lambda i: (i not in usual, -_count(key, codes[i]), numeric[i], _count(codes[i]))):
        if i in usual:
            counts = _count(series, codes[i]) > _count(series)
        else:
            # Numbers that name series come nearly all at every time, which measurements do not.
            growth = _count(key, series, codes[i]) / _count(key, series)
            counts = growth > REPEATED and (not numeric[i] or growth >= _FULL * _count(codes[i]))
        if counts:
            chosen.append(i)
            series = _joined(series, codes[i])
    # A column that names the same cell throughout is no measurement either.
    return sorted(chosen) or [i for i in usual if i in codes][:1]


def polled_in_turn(times: Floats, named: Sequence[Column], others: Mapping[int, Column], clock: int) -> list[int]:
    """Which of the `others` split what is `named` into series that are each sampled steadily, at times of their own.

    Cells that are polled seconds apart share no time. `clock` is the place of the time column.
    """
    words = [i for i, column in others.items() if any(column.cells) and not mostly_numbers(column.cells)]
    possible = [i for i, column in others.items() if i in words or is_whole(column.cells)][:_OTHER_COLUMNS]
    codes = {i: _codes(filled_down(others[i])) for i in possible}
    codes = {i: code for i, code in codes.items() if 1 < _count(code) <= len(code) / 2}
    if not codes:
        return []
    series = _series_codes(named, len(times))
    gaps = _gaps(times, series)
    if not len(gaps):
        return []
    found, longest = list[int](), REPEATED * float(np.median(gaps))
    for group in [*itertools.combinations(codes, 1), *itertools.combinations(list(codes)[:4], 2)]:
        split = _joined(series, *(codes[i] for i in group))
        own = _gaps(times, split)
        step = float(np.median(own)) if len(own) else 0.0
        steady = 0 < step <= DAY / 2 and np.mean(np.abs(own - step) <= step / 10) >= _STEADY
        # A load may go round a few values too, but not within a burst of samples.
        in_bursts = np.quantile(gaps, 0.25) * _count(split) / _count(series) < step / 2
        could_be_load = any(i not in words and i > clock for i in group)
        longer = step > longest or (in_bursts and not found and np.quantile(gaps, 0.25) < step / 10)
        if steady and longer and (in_bursts or not could_be_load):
            found, longest = list(group), REPEATED * step
    return found


def step_of(times: Floats, named: Sequence[Column]) -> float:
    """The usual time from one sample of a series to its next; 0 if there is none."""
    gaps = _gaps(times, _series_codes(named, len(times)))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0


def rows_by_series(columns: Sequence[Column], rows: Iterable[int]) -> dict[str, list[int]]:
    """The `rows` under each name that the `columns` spell, in the order of the names."""
    if not columns:
        return {"": list(rows)}
    names = [" ".join(parts).strip() for parts in zip(*map(filled_down, columns), strict=True)]
    found: dict[str, list[int]] = {}
    for row in rows:
        found.setdefault(names[row], []).append(row)
    return dict(sorted(found.items()))


def respelt(path: str, series: dict[str, list[int]], times: Floats) -> dict[str, list[int]]:
    """The rows of each series, with those joined whose names differ only as `Mill` and `MILL.` do and share no time."""
    groups: dict[str, list[str]] = {}
    for name in sorted(series, key=lambda name: -len(series[name])):
        spelling = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".\0")
        groups.setdefault(spelling, []).append(name)
    joined = dict(series)
    for usual, *others in groups.values():
        for name in others:
            if not np.isin(times[series[name]], times[joined[usual]]).any():
                joined[usual] = sorted(joined[usual] + joined.pop(name))
                message = f"{path}: {shown(name)} is read as {shown(usual)}; rename it if it is another series"
                warnings.warn(message, stacklevel=2)
    return joined


def fitting(wanted: str | int, names: Collection[str]) -> list[str]:
    """The names that are `wanted`: as written, or else in any case and spacing."""
    return [name for name in names if name == str(wanted)] or [n for n in names if plain(n) == plain(str(wanted))]


def picked(path: str, wanted: str | int, names: Collection[str]) -> str:
    """The one name that is `wanted`."""
    found = fitting(wanted, names)
    if len(found) != 1:
        remedy = f"set 'series' to one of {listed(names)}" if any(names) else "set 'series_column' to their column"
        raise SpectrumError(f"{path} has no series {shown(wanted)}: {remedy}")
    return found[0]


def several(path: str, names: Collection[str]) -> str:
    """The start of a message about a file that was expected to hold one series."""
    return f"{path} holds {len(names):,} series ({listed(names)})"


def filled_down(column: Column) -> list[str]:
    """A pivot table writes a name or a date only on the first of its rows."""
    if 2 * column.cells.count("") < len(column.cells):
        return column.cells
    names = list(column.cells)
    for row in range(1, len(names)):
        names[row] = names[row] or names[row - 1]
    return names


def _series_codes(named: Sequence[Column], rows: int) -> Array:
    return _joined(np.zeros(rows, int), *(_codes(filled_down(column)) for column in named))


def _gaps(times: Floats, series: Array) -> Floats:
    """The time from each row to the next of the same series."""
    order = np.lexsort((times, series))
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    return gaps[~np.isnan(gaps)]


def _codes(values: Iterable[Hashable]) -> Array:
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values])


def _joined(first: Array, *others: Array) -> Array:
    """A code from 0 upwards for each combination of codes."""
    for codes in others:
        first = np.unique(first * (codes.max() + 1) + codes, return_inverse=True)[1]
    return first


def _count(*codes: Array) -> int:
    return int(_joined(*codes).max()) + 1
