"""A cell's context: the arguments in which the cells differ, each as a feature in [0, 1]."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, unknown
from spectrum_envs.fleets.cells import Cell, Ranges

MAX_ENTRIES = 32
"""A longer list, such as a day's loads, counts as one argument that is not a number."""


class Feature(NamedTuple):
    """An argument's `low` is 0 and its `high` is 1. One that is not a number is its place among the `options`."""

    name: str
    low: float
    high: float
    options: tuple[str, ...] = ()


def context_of(
    cells: Sequence[Cell], drawn_from: Sequence[Ranges], fixed: Ranges, keyword: str
) -> tuple[list[Feature], Floats]:
    """The features, in the order of the market's arguments, and a row of them for each cell.

    A feature spans all the cells and the ranges that they were `drawn_from`, unless `keyword.ranges` has
    `fixed` its range.
    """
    named = {*fixed, *(path for ranges in drawn_from for path, (low, high) in ranges.items() if low < high)}
    features, columns = [], []
    for path, values in _differing("", [cell.market.to_json() for cell in cells], named):
        options: dict[str, int] = {}
        if not all(isinstance(value, int | float) for value in values):
            values = [options.setdefault(json.dumps(value, sort_keys=True), len(options)) for value in values]
        ends = [*values, *(end for ranges in drawn_from if not options for end in ranges.get(path, ()))]
        low, high = fixed[path] if path in fixed and not options else (min(ends), max(ends))
        for cell, value in zip(cells, values, strict=True):
            if not low <= value <= high:
                raise SpectrumError(
                    f"{cell.where}: {path}={value:g} is outside the context's range, {low:g} to {high:g}: "
                    f"widen it in {keyword}.ranges"
                )
        features.append(Feature(path, float(low), float(high), tuple(options)))
        columns.append((np.array(values, float) - low) / (high - low or 1.0))
    numeric = [feature.name for feature in features if not feature.options]
    for path in fixed.keys() - set(numeric):
        raise unknown(f"numeric argument in {keyword}.ranges", path, numeric)
    return features, np.array(columns).reshape(len(features), len(cells)).T


def _differing(path: str, values: list[Any], named: set[str]) -> Iterator[tuple[str, list[Any]]]:
    """The smallest parts that differ between the `values` or are `named`, each with its value in every cell."""
    first = values[0]
    wanted = any(f"{name}.".startswith(f"{path}.") for name in named) or not path
    if not wanted and all(value == first for value in values):
        return
    if all(isinstance(value, dict) for value in values):
        keys = dict.fromkeys(key for value in values for key in value)
        parts = {key: [value.get(key) for value in values] for key in keys}
    elif all(isinstance(value, list) and len(value) == len(first) for value in values) and all(map(_short, values)):
        parts = {str(i): [value[i] for value in values] for i in range(len(first))}
    else:
        yield path, values
        return
    for key, part in parts.items():
        yield from _differing(f"{path}.{key}" if path else key, part, named)


def _short(entries: list[Any]) -> bool:
    return len(entries) <= MAX_ENTRIES and not any(isinstance(entry, list) for entry in entries)
