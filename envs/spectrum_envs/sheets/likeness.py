"""Whether a file's series are the loads of like cells, and not their sum or the different counters of one cell."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.sheets.load_columns import FEW, LIST_THEM, are_one_family, family, is_success_rate
from spectrum_envs.sheets.sheet import listed

_UNIT = re.compile(
    r"(?:[\s_.(\[]|(?=%))(%|pct|[kmgt]i?b(?:ytes?)?|bytes|[kmg]?(?:bps|bit/s)|erl|dbm?|ms)[)\]]?$", re.IGNORECASE
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MEASURES = {
    *("att", "attempts", "succ", "success", "drop", "drops", "fail", "failures", "calls", "users", "traffic"),
    *("vol", "volume", "thp", "throughput", "prb", "cqi", "latency", "availability", "dl", "ul", "downlink", "uplink"),
}
_UNLIKE = 500
"""The ratio of the largest series to the smallest that is a sign of counters. Among many series a third of it is."""
_SOME = 0.05


def sum_among(path: str, series: Mapping[str, tuple[Floats, Floats]]) -> str | None:
    """The name of the series that is the sum of all the others at every time, with a warning."""
    live = {name: loads for name, (_, loads) in series.items() if loads.any()}
    if len(live) < 3:
        return None
    name = max(live, key=lambda name: live[name].sum())
    times, loads = series[name]
    order, parts = np.argsort(times), [series[other] for other in live if other != name]
    if len(np.unique(loads)) < FEW / 2 or family(name) in (family(other) for other in live if other != name):
        return None
    total = np.zeros(len(times))
    for part_times, part_loads in parts:
        np.add.at(total, order[np.searchsorted(times[order], part_times).clip(max=len(times) - 1)], part_loads)
    # Made-up cells that are 1, 2 and 3 times one curve add up too.
    first, second = parts[0][1], parts[1][1]
    in_proportion = len(first) == len(second) and np.allclose(first / first.sum(), second / second.sum(), rtol=0.01)
    if not np.allclose(total, loads, rtol=0.002) or (len(parts) == 2 and in_proportion):
        return None
    problem = f"{shown(name)} is the sum of the other series, and is left out"
    warnings.warn(f"{path}: {problem}; if it is a cell, {LIST_THEM}", stacklevel=2)
    return name


def refuse_counters(path: str, series: Mapping[str, Floats], label: str | None, remedy: str) -> None:
    """Cells share a unit and a way of being written. One sign against that gives a warning, and two a refusal.

    `label` is a column with the same word in every row.
    """
    busy = {name: loads for name, loads in series.items() if len(loads) and np.median(loads) > 0}
    if len(busy) < 2:
        return
    signs = _signs(busy)
    if signs and label:
        signs[f"column {shown(label)} names one thing throughout"] = 1
    weight = sum(signs.values()) - are_one_family(busy)
    about = f"{path}: {listed(busy)} may be different counters and not cells, since {', and '.join(signs)}"
    if weight > 1:
        raise SpectrumError(f"{about}: {remedy}")
    if weight == 1:
        warnings.warn(f"{about}; if so, {remedy}", stacklevel=2)


def _signs(series: Mapping[str, Floats]) -> dict[str, int]:
    """Each with its weight."""
    signs = {}
    units = {match[1].lower() for name in series if (match := _UNIT.search(name))}
    if len(units) > 1:
        signs[f"their units differ ({', '.join(sorted(units))})"] = 3
    measures = {frozenset(_MEASURES.intersection(map(str.lower, _WORD.findall(name)))) for name in series}
    measures.discard(frozenset())
    if len(measures) > 1:
        signs["they are named for different measures"] = 1 + (len(measures) > 3)
    sizes = sorted(float(loads.mean()) for loads in series.values())
    outliers = int(_SOME * len(sizes))
    largest, smallest, next_smallest = sizes[-1 - outliers], sizes[outliers], sizes[outliers + 1]
    if largest > (_UNLIKE if len(sizes) < FEW else _UNLIKE / 3) * smallest:
        # One cell may be nearly dead.
        signs[f"their sizes differ {largest / smallest:,.0f}-fold"] = 1 + (largest > 2 * _UNLIKE * next_smallest)
    are_whole = [not (loads % 1).any() for loads in series.values() if len(np.unique(loads)) >= FEW]
    if are_whole and _SOME < np.mean(are_whole) < 1 - _SOME:
        signs["only some are whole numbers"] = 1
    if signs and _SOME < np.mean([is_success_rate(loads) for loads in series.values()]) <= 0.5:
        signs["some stay just under 100"] = 1
    return signs
