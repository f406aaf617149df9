"""The `regimes` argument, and the levels that each of its forms stands for."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from spectrum_envs.core.arguments import Arguments, NonNegative, Positive, names_file
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.core.market import Market
from spectrum_envs.fleets.cells import Cell, Ranges, cells_of, with_data
from spectrum_envs.fleets.paths import names_in, value_at
from spectrum_envs.regimes.averaging import averaged
from spectrum_envs.sheets.replay import ReplayFile

MAX_LEVELS = 256
MAX_SAMPLES = 250_000
FORMS = ("levels", "trace")
_LLOYD_ROUNDS = 200
_EXAMPLE = "{'levels': [{'x': 1}, {'x': 3}], 'durations': [20, 5]}"


class RegimeArguments(Arguments):
    levels: tuple[dict[str, Any], ...] | None = None
    order: Literal["random", "once"] = "random"
    trace: tuple[Annotated[float, Field(ge=0)], ...] | None = None
    scales: str | None = None
    resolution: Annotated[int, Field(ge=2, le=MAX_LEVELS)] = 64
    """The most levels that a trace's samples are rounded to."""
    test: Annotated[NonNegative, Field(lt=1)] = 0.0
    split: Literal["train", "test"] = "train"
    durations: Positive | tuple[Positive, ...]
    strength: NonNegative = 1.0
    """Multiplies each level's distance from the long-run mean, which so stays as it is."""
    context: Literal["hidden", "visible"] = "hidden"
    ranges: Ranges | None = None
    """What the context's 0 and 1 stand for, where the levels should not decide it."""


class _Keyword(Arguments):
    """Gives errors their full names, such as `regimes.order`."""

    regimes: RegimeArguments


class Stays(NamedTuple):
    """The levels, and the stays in them in their order. With a random order, each level's mean stay."""

    cells: list[Cell]
    levels: Array
    durations: Floats
    loads: Floats = np.zeros(0)
    """Of a trace, the factor by which each level multiplies its argument."""

    @property
    def shares(self) -> Floats:
        """Each level's share of the time."""
        return np.bincount(self.levels, self.durations) / self.durations.sum()


def regime_arguments(given: Any) -> RegimeArguments:
    """Checked, and with the samples of a file in place of its name."""
    if not isinstance(given, dict) or all(given.get(form) is None for form in FORMS):
        raise SpectrumError(
            f"regimes={shown(given)} has no 'levels' and no 'trace': write it as in {_EXAMPLE}. To change one key of a "
            "scenario's regimes, pass it with a dot, as in **{'regimes.context': 'visible'}"
        )
    given = {key: value for key, value in given.items() if value is not None}
    if "levels" in given:
        _refuse_keys(given, ("trace", "scales", "resolution", "test"), "levels")
        _require_count("levels", given["levels"], MAX_LEVELS)
    else:
        _refuse_keys(given, ("order",), "trace")
        given["trace"] = _samples(given["trace"])
        _require_count("trace", given["trace"], MAX_SAMPLES)
    parsed = _Keyword.parse({"regimes": given}).regimes
    if parsed.split == "test" and not parsed.test:
        raise SpectrumError("regimes.split='test' has nothing to play: give a trace a 'test' share, such as 0.25")
    return parsed


def stays_of(base: Market, given: RegimeArguments) -> tuple[Stays, dict[str, Any]]:
    """Those of the whole trace, whatever the split; and the argument in full, as JSON that names no file."""
    spec = given.model_dump(mode="json", exclude_none=True)
    if given.strength == 1:
        del spec["strength"]
    if given.levels is None:
        del spec["order"]
        return _at_strength(_trace_stays(base, given), given.strength), spec
    cells = list(cells_of(base, [(f"regimes.levels[{i}]", level) for i, level in enumerate(given.levels)], "level"))
    del spec["resolution"], spec["test"]
    spec["levels"] = [with_data(level, cell.market) for level, cell in zip(given.levels, cells, strict=True)]
    stays = Stays(cells, np.arange(len(cells)), _level_durations(given, len(cells)))
    return _at_strength(stays, given.strength), spec


def _at_strength(stays: Stays, strength: float) -> Stays:
    """Each level becomes a mean of all, whose weights move from the long-run shares to the level alone, and beyond."""
    if strength == 1:
        return stays
    levels, cells = [cell.market for cell in stays.cells], []
    for cell, alone in zip(stays.cells, np.eye(len(levels)), strict=True):
        try:
            cells.append(cell._replace(market=averaged(levels, stays.shares + strength * (alone - stays.shares))))
        except SpectrumError as error:
            raise SpectrumError(
                f"regimes.strength={strength:g} does not suit {cell.where} ({error}): bring it nearer to 1"
            ) from None
    return stays._replace(cells=cells, loads=1 + strength * (stays.loads - 1))


def held_out(spec: Mapping[str, Any]) -> int:
    """How many samples at the end of a trace only scoring plays."""
    if not spec.get("test"):
        return 0
    samples = len(spec["trace"])
    count = round(spec["test"] * samples)
    if not 0 < count < samples:
        raise SpectrumError(
            f"regimes.test={spec['test']:g} of {samples:,} samples leaves none to {'train' if count else 'score'} on: "
            "change it, or use a longer trace"
        )
    return int(count)


def _refuse_keys(given: Mapping[str, Any], keys: tuple[str, ...], form: str) -> None:
    for key in keys:
        if key in given:
            raise SpectrumError(f"regimes.{key} does not go with {form!r}: leave one of the two out")


def _require_count(key: str, entries: Any, most: int) -> None:
    listed = isinstance(entries, list | tuple) or (isinstance(entries, np.ndarray) and entries.ndim)
    if listed and not 0 < len(entries) <= most:
        raise SpectrumError(f"regimes.{key} has {len(entries):,} entries: give 1 to {most:,}")


def _samples(trace: Any) -> Any:
    if isinstance(trace, os.PathLike) or (isinstance(trace, str) and names_file(trace)):
        trace = {"csv": trace}
    if isinstance(trace, str):
        raise SpectrumError(f"regimes.trace={shown(trace)} is not valid: pass a list of numbers, or {{'csv': FILE}}")
    return ReplayFile.parse(trace).loads() if isinstance(trace, dict) else trace


def _level_durations(given: RegimeArguments, count: int) -> Floats:
    """The last level of a shift goes on for ever, so its duration may be left out."""
    if not isinstance(given.durations, tuple):
        return np.full(count, given.durations)
    durations = list(given.durations)
    if given.order == "once" and 0 < len(durations) == count - 1:
        durations.append(durations[-1])
    if len(durations) != count:
        raise SpectrumError(
            f"regimes.durations={shown(list(given.durations))} has length {len(given.durations)}: "
            f"pass one number, or {count}, one for each level"
        )
    return np.array(durations)


def _trace_stays(base: Market, given: RegimeArguments) -> Stays:
    if isinstance(given.durations, tuple):
        raise SpectrumError(
            f"regimes.durations={shown(list(given.durations))} is a list: pass one number, how long each sample lasts"
        )
    path, usual = str(given.scales), _scaled_argument(base, given.scales)
    samples = np.array(given.trace)
    if not samples.any():
        raise SpectrumError("regimes.trace is 0 throughout, so it cannot be scaled to a mean of 1: pass other loads")
    samples /= samples.max()  # Their sum could overflow.
    factors, levels = _rounded(samples / samples.mean(), given.resolution)
    firsts = np.unique(levels, return_index=True)[1]
    rows = [
        (f"regimes.trace[{first}], at {factor:.3g} times the mean", {path: (factor * usual).tolist()})
        for factor, first in zip(factors, firsts, strict=True)
    ]
    made = zip(cells_of(base, rows, "level"), factors, strict=True)
    cells = [cell._replace(name=f"load {factor:.3g}") for cell, factor in made]
    return Stays(cells, levels, np.full(len(levels), given.durations), factors)


def _scaled_argument(base: Market, path: str | None) -> Floats:
    """Its value: a number, or a list of them."""
    complete = base.to_json()
    scalable = [name for name in names_in(complete) if _is_real(value_at(complete, name))]
    if path is None:
        raise SpectrumError(
            f"regimes.trace lacks 'scales', the argument that it multiplies: one of {', '.join(scalable)}"
        )
    value = value_at(complete, path)
    if value is None and path not in names_in(complete):
        raise unknown("argument in regimes.scales", path, scalable)
    if not _is_real(value):
        raise SpectrumError(
            f"regimes.scales={path!r} is {shown(value)}, which a load cannot multiply: "
            f"choose from {', '.join(scalable)}"
        )
    if not np.any(value):
        raise SpectrumError(f"regimes.scales={path!r} is 0, so the trace would change nothing: set it to its mean")
    return np.array(value)


def _is_real(value: Any) -> bool:
    """Whole numbers are sizes."""
    return bool(value) and all(map(_is_real, value)) if isinstance(value, list) else isinstance(value, float)


def _rounded(samples: Floats, most: int) -> tuple[Floats, Array]:
    """At most `most` rising values, and the index of each sample's. Each is the mean of its samples.

    The samples are grouped by Lloyd's algorithm. It starts from groups of equal width in the square root, which gives
    both the many quiet samples and the few peaks their share.
    """
    values, places, counts = np.unique(samples, return_inverse=True, return_counts=True)
    if len(values) <= most:
        return values, places
    edges = np.linspace(np.sqrt(values[0]), np.sqrt(values[-1]), most + 1)[1:-1] ** 2
    sums, totals = np.append(0, np.cumsum(values * counts)), np.append(0, np.cumsum(counts))
    for _ in range(_LLOYD_ROUNDS):
        cuts = np.unique([0, *np.searchsorted(values, edges), len(values)])
        means = np.diff(sums[cuts]) / np.diff(totals[cuts])
        edges = (means[:-1] + means[1:]) / 2
        if len(means) < most:  # An empty group is spent on halving the one whose samples lie furthest apart.
            widths = (values[cuts[1:] - 1] - values[cuts[:-1]]) * np.sqrt(np.diff(totals[cuts]))
            edges = np.sort(np.append(edges, means[widths.argmax()]))
    return means, (np.searchsorted(cuts, np.arange(len(values)), "right") - 1)[places]
