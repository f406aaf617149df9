"""The steady market with the same long-run rates as some levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Market

_MOST_OUTCOMES = 1000
_DIGITS = 12
_ROUNDING = 1e-9


def averaged(levels: Sequence[Market], shares: Floats) -> Market:
    """`shares` are those of the time. An error says which argument has no mean."""
    rules, arguments = levels[0].regime_rules, [level.to_json() for level in levels]
    mean: dict[str, Any] = {}
    for name in arguments[0]:
        values = [own[name] for own in arguments]
        if name in rules.outcomes and values.count(values[0]) < len(values):
            mean[name] = _pooled(values, shares)
        else:
            mean[name] = _mean(name, values, shares, name in rules.mean_times)
    return levels[0].parse(mean)


def _mean(path: str, values: list[Any], shares: Floats, harmonic: bool) -> Any:
    first = values[0]
    if values.count(first) == len(values):
        return first
    if all(isinstance(value, dict) and value.keys() == first.keys() for value in values):
        return {key: _mean(f"{path}.{key}", [value[key] for value in values], shares, harmonic) for key in first}
    if len(lengths := {len(value) for value in values if isinstance(value, list)}) == 1:
        (length,) = lengths  # A number beside a list stands for one of it in each place.
        columns = zip(*(value if isinstance(value, list) else [value] * length for value in values), strict=True)
        return [_mean(f"{path}.{i}", list(column), shares, harmonic) for i, column in enumerate(columns)]
    if not all(type(value) in (int, float) for value in values):
        other = next(value for value in values if value != first)
        raise SpectrumError(f"{path} is {shown(first)} in one level and {shown(other)} in another, which have no mean")
    numbers = np.array(values, float)
    mean = 1 / (shares @ (1 / numbers)) if harmonic else shares @ numbers
    return round(mean) if all(type(value) is int for value in values) else float(f"{mean:.{_DIGITS}g}")


def _pooled(lists: list[list[float]], shares: Floats) -> list[float]:
    """The shortest list in which each outcome has its long-run chance; or else evenly spaced quantiles."""
    outcomes, places = np.unique(np.concatenate(lists), return_inverse=True)
    lengths = np.array([len(own) for own in lists])
    chances = np.bincount(places, np.repeat(shares / lengths, lengths))
    if chances.min() < -_ROUNDING:
        raise SpectrumError(f"the outcome {outcomes[chances.argmin()]:g} would have a chance below 0")
    running = np.cumsum(chances.clip(0))
    fitting = (n for n in range(1, _MOST_OUTCOMES) if np.abs(n * running - np.rint(n * running)).max() < _ROUNDING)
    count = next(fitting, _MOST_OUTCOMES)
    return list(outcomes[np.searchsorted(running, (np.arange(count) + 0.5) / count)].tolist())
