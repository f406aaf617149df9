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
from spectrum_envs.core.errors import shown
from spectrum_envs.core.market import FAMILIES, FLEET, head_of
from spectrum_envs.fleets.family import Family
from spectrum_experiments.tasks.changes import as_json, assumed, checked_assumptions, is_set_by_members, whole_arguments
from spectrum_experiments.tasks.scenario import Scenario, resolve

MAX_POINTS = 200
_ASSUME = "assume."


class Point(NamedTuple):
    key: str
    x: Any
    base: Scenario
    changes: dict[str, Any]
    assume: dict[str, Any]
    """What baselines and learners are told there."""

    @property
    def is_assumed(self) -> bool:
        """Whether the sweep changes what is assumed, and not the task."""
        return self.key.startswith(_ASSUME)

    def believed(self, scenario: Scenario) -> Scenario | None:
        """The point's `scenario` as it is assumed to be, if anything is assumed."""
        return assumed(scenario, self.assume) if self.assume else None

    def scenario(self) -> Scenario:
        """Made anew, so that a sweep holds one point's market at a time. That of a fleet can take hundreds of MB."""
        if FAMILIES.keys() & {*self.base.arguments, head_of(self.key)}:
            suite_for.cache_clear()  # type: ignore[attr-defined]
            cell_suite.cache_clear()
            gc.collect()
        return resolve(self.base, self.changes)


def points_of(base: Scenario, over: Mapping[str, Any], assume: Mapping[str, Any] | None = None) -> list[Point]:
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
    key, assume = str(key), checked_assumptions(assume)
    inner = key.removeprefix(_ASSUME)
    if key != inner and inner in assume:
        raise SpectrumError(f"{inner} is both assumed and swept as {key}: leave one of the two out")
    if key == inner and isinstance(base.market, Family) and is_set_by_members(base.market, key):
        member = "cell of this fleet" if base.market.keyword == FLEET else "level of these regimes"
        raise SpectrumError(f"every {member} sets {key} itself: sweep another argument, or {base.market.keyword}.KEY")
    points: list[Point] = []
    for value in values:
        with at(key, value):
            changes = whole_arguments(base, {key: value}) if key == inner else {}
            scenario, told = resolve(base, changes), assume if key == inner else assume | {inner: value}
            point = Point(key, as_json(value, "over"), base, changes, told)
            point.believed(scenario)  # Validates what is assumed.
            del scenario
            if any(point.x == other.x for other in points):
                raise SpectrumError("this value is listed twice: leave one out")
        points.append(point)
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
