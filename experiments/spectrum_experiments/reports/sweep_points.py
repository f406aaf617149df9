"""The markets of a sweep: one task, with one argument at each of several values."""

import gc
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from spectrum_baselines.core.fleet_suite import cell_suite
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import shown
from spectrum_envs.core.market import FAMILIES, FLEET, Market, head_of
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.paths import overridden
from spectrum_experiments.tasks.scenario import Scenario, resolve

MAX_POINTS = 200


class Point(NamedTuple):
    key: str
    x: Any
    base: Scenario
    changes: dict[str, Any]

    def scenario(self) -> Scenario:
        """Made anew, so that a sweep holds one point's market at a time. That of a fleet can take hundreds of MB."""
        if FAMILIES.keys() & {*self.base.arguments, head_of(self.key)}:
            suite_for.cache_clear()  # type: ignore[attr-defined]
            cell_suite.cache_clear()
            gc.collect()
        return resolve(self.base, self.changes)


class _Plain(Arguments):
    over: Any


def points_of(base: Scenario, over: Mapping[str, Any]) -> list[Point]:
    """Every point, validated. `over` maps one key, perhaps dotted, to its values."""
    if not isinstance(over, Mapping) or len(over) != 1:
        raise SpectrumError(f"over={shown(over)} is not valid: sweep one argument, as in primary_rate=[4,6,8]")
    ((key, values),) = over.items()
    if isinstance(values, np.ndarray) and values.ndim:
        values = list(values)
    if isinstance(values, str | bytes) or not isinstance(values, Sequence) or not values:
        raise SpectrumError(f"{key}={shown(values)} lists no values to sweep: write a list, as in {key}=[4,6,8]")
    if len(values) > MAX_POINTS:
        raise SpectrumError(f"{key} has {len(values):,} values: sweep at most {MAX_POINTS}")
    _require_effect(base.market, str(key))
    points: list[Point] = []
    for value in values:
        with at(key, value):
            changes = _changed(base, str(key), value)
            resolve(base, changes)
            x = _Plain.parse({"over": value}).over
            if any(x == point.x for point in points):
                raise SpectrumError("this value is listed twice: leave one out")
        points.append(Point(key, x, base, changes))
    return points


def label(x: Any) -> str:
    """A value as the user wrote it."""
    return x if isinstance(x, str) else json.dumps(x, ensure_ascii=False)


@contextmanager
def at(key: str, value: Any) -> Iterator[None]:
    """Name the point in any error."""
    try:
        yield
    except SpectrumError as error:
        raise SpectrumError(f"at {key}={shown(value)}: {error}") from None


def _changed(base: Scenario, key: str, value: Any) -> dict[str, Any]:
    """The one argument that holds `key`, with the rest of it as the task has it."""
    top, dot, inner = key.partition(".")
    stated = base.arguments.get(top)
    if not dot:
        return {key: value}
    if isinstance(stated, dict) and "csv" in stated and "." not in inner:  # The market has only the file's data.
        return {top: stated | {inner: value}}
    own = {name: given for name, given in base.arguments.items() if isinstance(given, dict)}
    return {top: overridden(base.market.to_json(), own, {key: value})[top]}


def _require_effect(market: Market, key: str) -> None:
    """Cells and levels are laid over the other arguments. A trace multiplies its own, which so keeps its effect."""
    if isinstance(market, Family) and "trace" not in market.spec:
        setters = ([path for path in cell.changes if f"{key}.".startswith(f"{path}.")] for cell in market.members)
        if all(setters):
            member = "cell of this fleet" if market.keyword == FLEET else "level of these regimes"
            raise SpectrumError(f"every {member} sets {key} itself: sweep another argument, or {market.keyword}.KEY")
