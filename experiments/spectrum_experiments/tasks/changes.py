"""A task with some of its arguments changed: for a point of a sweep, or as an agent assumes it to be."""

from collections.abc import Mapping
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import shown
from spectrum_envs.core.market import FAMILIES, FLEET, REGIMES, Market, head_of
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.fleets.paths import overridden
from spectrum_experiments.tasks.scenario import Scenario, resolve


class _Plain(Arguments):
    over: Any = None
    assume: Any = None


def as_json(value: Any, name: str) -> Any:
    """A user's value with lists for its arrays, and Python's numbers for NumPy's. `name` is for an error."""
    return getattr(_Plain.parse({name: value}), name)


def whole_arguments(base: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` with no dotted key: each argument that holds one is whole, with the rest of it as the task has it."""
    whole = {key: value for key, value in changes.items() if "." not in key}
    dotted = {key: value for key, value in changes.items() if "." in key}
    for key in list(dotted):
        top, _, inner = key.partition(".")
        stated = whole.get(top, base.arguments.get(top))
        if isinstance(stated, dict) and "csv" in stated and "." not in inner:  # The market has only the file's data.
            whole[top] = stated | {inner: dotted.pop(key)}
    for keyword in sorted(FAMILIES.keys() & set(map(head_of, dotted)) - base.market.to_json().keys() - whole.keys()):
        raise SpectrumError(f"{base.name} has no {keyword}: set {keyword} whole, or choose a task that has")
    own = {name: given for name, given in base.arguments.items() if isinstance(given, dict)}
    complete = overridden(base.market.to_json() | whole, own, dotted)
    return whole | {head_of(key): complete[head_of(key)] for key in dotted}


def is_set_by_members(market: Market, key: str) -> bool:
    """Cells and levels are laid over the other arguments. A trace multiplies its own, which so keeps its effect."""
    if not isinstance(market, Family) or "trace" in market.spec:
        return False
    return all(any(_is_within(key, path) for path in cell.changes) for cell in market.members)


def checked_assumptions(assume: Any) -> dict[str, Any]:
    """As JSON; empty for None."""
    if assume is not None and not (isinstance(assume, Mapping) and all(isinstance(key, str) for key in assume)):
        raise SpectrumError(f"assume={shown(assume)} is not valid: pass arguments by name, as in {{'penalty': 50}}")
    return dict(as_json(dict(assume or {}), "assume"))


def assumed(scenario: Scenario, assume: Mapping[str, Any]) -> Scenario:
    """The task as someone has it who believes `assume`. An argument that is assumed holds in every level."""
    market = scenario.market
    try:
        for key in assume:
            _require_assumable(market, key, FLEET in assume)
        changes = whole_arguments(scenario, assume)
        regimes = changes.get(REGIMES, market.to_json().get(REGIMES))
        if isinstance(regimes, dict) and regimes.get("levels") and REGIMES not in assume:
            changes[REGIMES] = regimes | {"levels": [_overruled(level, assume) for level in regimes["levels"]]}
        return resolve(scenario, changes)
    except SpectrumError as error:
        raise SpectrumError(f"in assume: {error}") from None


def _require_assumable(market: Market, key: str, has_own_fleet: bool) -> None:
    if key in market.face_arguments:
        raise SpectrumError(f"{key} changes how the market is played, and not what is true of it: pass it with --set")
    if isinstance(market, Fleet) and not has_own_fleet and is_set_by_members(market, key):
        raise SpectrumError(
            f"every cell of this fleet sets {key} itself: also assume fleet=null, to make one plan for all cells"
        )


def _overruled(level: Mapping[str, Any], assume: Mapping[str, Any]) -> dict[str, Any]:
    """Without its own values of what is assumed. If it sets a whole argument, it gets the assumed parts of that."""
    kept = {path: value for path, value in level.items() if not any(_is_within(path, key) for key in assume)}
    return kept | {key: value for key, value in assume.items() if any(_is_within(key, path) for path in kept)}


def _is_within(key: str, path: str) -> bool:
    return f"{key}.".startswith(f"{path}.")
