"""The `fleet` argument, and the cells that each of its forms stands for."""

import hashlib
import itertools
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from spectrum_envs.core.arguments import Arguments, names_file
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import FAMILIES, Market, head_of
from spectrum_envs.fleets.paths import names_in, overridden, value_at
from spectrum_envs.sheets.cell_rows import NAME, cell_rows
from spectrum_envs.sheets.files import FleetLoads
from spectrum_envs.sheets.quantities import Decimal

MAX_CELLS = 10_000
_VALIDATION_CELLS = 32
HELD_OUT: tuple["Split", ...] = ("test", "validation")
FORMS = ("cells", "csv", "loads", "vary")

Split = Literal["train", "test", "validation"]
Ranges = dict[str, tuple[float, float]]
Row = tuple[str, dict[str, Any]]
"""Where the user wrote a cell, and its name and arguments."""


class CellSet(Arguments):
    cells: tuple[dict[str, Any], ...] | None = None
    csv: str | None = None
    worksheet: str | None = None
    decimal: Decimal | None = None
    loads: FleetLoads | None = None
    vary: Ranges | None = None
    count: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    seed: Annotated[int, Field(ge=0)] | None = None


class FleetArguments(CellSet):
    test: CellSet | None = None
    validation: CellSet | None = None
    split: Split = "train"
    score_on: Literal["test", "validation"] = "test"
    context: Literal["visible", "hidden"] = "visible"
    rewards: Literal["scaled", "common"] = "scaled"
    """With "common", an event pays the same in every cell, so that rewards do not give a hidden cell away."""
    ranges: Ranges | None = None
    """What the context's 0 and 1 stand for, where the cells should not decide it."""


class _Keyword(Arguments):
    """Gives errors their full names, such as `fleet.count`."""

    fleet: FleetArguments


class Cell(NamedTuple):
    name: str
    where: str
    """Where the user wrote it, for errors."""
    changes: dict[str, Any]
    market: Market


def fleet_arguments(given: Any) -> FleetArguments:
    """A bare list stands for `cells` and a bare path for its `csv`. A `count` alone takes the training ranges."""
    fleet = _as_set("fleet", given)
    if isinstance(fleet, dict):
        # No feature could describe a day's load, and the observation has the current one.
        fleet = ({"context": "hidden"} if fleet.get("loads") else {}) | fleet
        if "validation" in (fleet.get("split"), fleet.get("score_on")) and fleet.get("validation") is None:
            fleet["validation"] = {"count": _VALIDATION_CELLS} if "vary" in fleet else None
        for split in HELD_OUT:
            held = _as_set(f"fleet.{split}", fleet.get(split))
            drawn = isinstance(held, dict) and not held.keys() & set(FORMS) and "vary" in fleet
            fleet[split] = held | {"vary": fleet["vary"]} if drawn else held
    parsed = _Keyword.parse({"fleet": fleet}).fleet
    _check_form("fleet", parsed)
    if parsed.split == "test" and parsed.test is None:
        raise SpectrumError("fleet.split='test' has no cells to play: give the fleet a 'test'")
    if "validation" in (parsed.split, parsed.score_on) and parsed.validation is None:
        raise SpectrumError(
            "the fleet has no validation cells, and no ranges to draw them from: hold some out of its training cells "
            "with **{'fleet.validation': {'count': 2}}, both when training and when scoring"
        )
    return parsed


def members_of(base: Market, given: FleetArguments) -> tuple[dict[Split, list[Cell]], dict[str, Any]]:
    """The cells of each split that the fleet has, and all of them as JSON that names no file."""
    training, unit = _rows(base, given, "train", None)
    sets: dict[Split, CellSet] = {split: getattr(given, split) for split in HELD_OUT if getattr(given, split)}
    rows: dict[Split, list[Row]] = {}
    for split, held in sets.items():
        if held.count and held == CellSet(count=held.count, seed=held.seed):
            training, rows[split] = _held_out(training, split, held.count, held.seed or 0)
        else:
            _check_form(f"fleet.{split}", held)
            rows[split], _ = _rows(base, held, split, unit)
    cells: dict[Split, list[Cell]] = {"train": list(cells_of(base, training, "cell"))}
    spec = _written(given, training, cells["train"])
    for split, held in sets.items():
        cells[split] = _unseen(base, held, split, list(cells_of(base, rows[split], f"{split} cell")), cells)
        spec[split] = _written(held, rows[split], cells[split])
    return cells, spec


def _rows(base: Market, given: CellSet, split: Split, unit: float | None) -> tuple[list[Row], float | None]:
    """The rows of one set. `unit` is the load that stands for `primary_rate`, which the first file of loads fixes."""
    label, complete = "fleet" if split == "train" else f"fleet.{split}", base.to_json()
    if given.csv is not None:
        names = [name for name in names_in(complete) if name != NAME]
        return cell_rows(Path(given.csv).expanduser(), names, given.worksheet, given.decimal, MAX_CELLS), unit
    if given.cells is not None:
        return [(f"{label}.cells[{i}]", cell) for i, cell in enumerate(given.cells)], unit
    if given.loads is None:
        drawn = _drawn(base, given, split, given.count or 0)
        return [(f"{label}.vary, cell {i}", cell) for i, cell in enumerate(drawn)], unit
    if not {"primary_profile", "primary_rate"} <= complete.keys():
        raise SpectrumError(f"{label}.loads needs a market with a daily load: use Spectrum/DailyPricing-v0")
    found, rows = given.loads.cells(MAX_CELLS), []
    unit = unit or math.fsum(mean for _, mean in found.values()) / len(found)
    for name, (points, mean) in found.items():
        row: dict[str, Any] = {NAME: name, "primary_profile": {"points": [list(point) for point in points]}}
        if not given.loads.same_rate:
            row["primary_rate"] = float(f"{complete['primary_rate'] * mean / unit:.9g}")
        rows.append((f"{given.loads.csv}, series {shown(name)}", row))
    return rows, unit


def cells_of(base: Market, rows: Sequence[Row], stem: str) -> Iterator[Cell]:
    """The market of each row. One that has no name is numbered after `stem`."""
    complete, stated = base.to_json(), base.model_dump(mode="json", exclude_defaults=True)
    for i, (where, row) in enumerate(rows):
        changes = {key: value for key, value in row.items() if key != NAME or NAME in complete}
        try:
            _check_shared(base, changes)
            market = base.parse(overridden(complete, stated, changes))
        except SpectrumError as error:
            raise SpectrumError(f"{where}: {error}") from None
        yield Cell(str(row[NAME]) if len(row) > len(changes) else f"{stem} {i}", where, changes, market)


def _written(given: CellSet, rows: Sequence[Row], cells: Sequence[Cell]) -> dict[str, Any]:
    if given.vary is None:
        return {"cells": [with_data(row, cell.market) for (_, row), cell in zip(rows, cells, strict=True)]}
    return {"vary": given.to_json()["vary"], "count": given.count, "seed": given.seed or 0}


def _held_out(rows: list[Row], split: Split, count: int, seed: int) -> tuple[list[Row], list[Row]]:
    """The rows to train on, and `count` others, chosen by their names. Equal cells stay on the same side."""
    groups: dict[str, list[int]] = {}
    for i in sorted(range(len(rows)), key=lambda i: _uniform(seed, "held out", rows[i][1].get(NAME, i))):
        groups.setdefault(json.dumps(rows[i][1] | {NAME: None}, sort_keys=True), []).append(i)
    held: set[int] = set()
    for group in groups.values():
        held.update(group if len(held) < count else ())
    if len(held) == len(rows):
        raise SpectrumError(
            f"fleet.{split}.count={count} leaves no cell to train on, of {len(groups):,} different "
            "ones: lower it, or add cells"
        )
    if len(held) > count:
        warnings.warn(f"{len(held)} cells are held out and not {count}, since equal cells stay together", stacklevel=2)
    return [row for i, row in enumerate(rows) if i not in held], [rows[i] for i in sorted(held)]


def _unseen(
    base: Market, given: CellSet, split: Split, held: list[Cell], others: dict[Split, list[Cell]]
) -> list[Cell]:
    """The `held` cells. One that another split has too is drawn again if it was drawn, and otherwise refused."""
    taken = {cell.market.model_dump_json(): (other, cell) for other, cells in others.items() for cell in cells}
    keys = [cell.market.model_dump_json() for cell in held]
    spares, held = _spares(base, given, split, {*taken, *keys}), list(held)
    for i, cell in enumerate(held):
        if keys[i] not in taken:
            continue
        if given.vary is None:
            other, twin = taken[keys[i]]
            raise SpectrumError(
                f"{cell.where}: the {split} cell {shown(cell.changes)} is also {other}ed on, as {twin.where}: "
                "take it out of one of the two"
            )
        if (spare := next(spares, None)) is None:
            free = len({cell.market.model_dump_json() for cell in held} - taken.keys())
            raise SpectrumError(
                f"fleet.{split}.count={len(held)} is too many: {shown(given.to_json()['vary'])} has only {free} cells "
                f"that are not {'ed or '.join(others)}ed on; widen the ranges, or lower fleet.{split}.count"
            )
        held[i] = spare._replace(name=cell.name, where=cell.where)
    return held


def _spares(base: Market, given: CellSet, split: Split, taken: set[str]) -> Iterator[Cell]:
    """More cells from the ranges, in a random order and none of them `taken`. Few enough are all tried."""
    vary, most = dict(sorted((given.vary or {}).items())), 4 * (len(taken) + (given.count or 0)) + 32
    axes: list[Sequence[float]] = [
        range(math.floor(low), math.floor(high) + 1)[: most + 1] if _is_whole(base, path, low) else [low]
        for path, (low, high) in vary.items()
        if low == high or _is_whole(base, path, low)
    ]
    if len(axes) == len(vary) and math.prod(map(len, axes)) <= most:
        points = sorted(itertools.product(*axes), key=lambda point: _uniform(given.seed or 0, split, point))
        rows = [dict(zip(vary, point, strict=True)) for point in points]
    else:
        rows = list(_drawn(base, given, f"{split} again", most))
    for cell in cells_of(base, [(f"fleet.{split}.vary", row) for row in rows], "cell"):
        if (key := cell.market.model_dump_json()) not in taken:
            taken.add(key)
            yield cell


def _as_set(label: str, given: Any) -> Any:
    given = {"cells": given} if isinstance(given, list | tuple) else given
    if isinstance(given, dict) and isinstance(given.get("loads"), str | os.PathLike):
        given = given | {"loads": {"csv": given["loads"]}}
    cells = given.get("cells") if isinstance(given, dict) else None
    if isinstance(cells, list | tuple) and not 0 < len(cells) <= MAX_CELLS:
        raise SpectrumError(f"{label}.cells has {len(cells):,} cells: give 1 to {MAX_CELLS:,}")
    return given


def _check_form(label: str, given: CellSet) -> None:
    forms = [form for form in FORMS if getattr(given, form) is not None]
    if not forms:
        raise SpectrumError(
            f"{label} has no cells: give 'cells', 'csv', 'loads' or 'vary'. To change one key of a scenario's fleet, "
            "pass it with a dot, as in **{'fleet.split': 'test'}"
        )
    if len(forms) > 1:
        raise SpectrumError(f"{label} has both {forms[0]!r} and {forms[1]!r}: keep one")
    for key, form in (("count", "vary"), ("seed", "vary"), ("decimal", "csv"), ("worksheet", "csv")):
        if getattr(given, key) is not None and forms != [form]:
            inside = form == "csv" and forms == ["loads"]
            remedy = f"put it inside 'loads', as in {{'csv': FILE, {key!r}: ...}}" if inside else "leave it out"
            raise SpectrumError(f"{label}.{key} goes only with {form!r}: {remedy}")
    if given.vary is not None and (given.count is None or not given.vary):
        raise SpectrumError(f"{label}.vary needs a range and a 'count', as in {{'vary': {{'x': [1, 2]}}, 'count': 8}}")
    for key in ("vary", "ranges"):
        for path, (low, high) in (getattr(given, key, None) or {}).items():
            if low > high:
                raise SpectrumError(f"{label}.{key} has {path}={shown([low, high])}: put the lower end first")


def _check_shared(base: Market, changes: Mapping[str, Any]) -> None:
    for path in changes:
        if head_of(path) in (*base.face_arguments, "max_episode_steps", *FAMILIES):
            raise SpectrumError(
                f"{path} cannot be set for one cell or level, since all share it: pass it beside the fleet or regimes"
            )


def _drawn(base: Market, given: CellSet, purpose: str, count: int) -> Iterator[dict[str, Any]]:
    """A Latin hypercube. The draws are hashes, so that no version of any library can change the cells."""
    columns = dict[str, list[float]]()
    for path, (low, high) in (given.vary or {}).items():
        draws = [_uniform(given.seed or 0, purpose, path, i) for i in range(2 * count)]
        strata = sorted(range(count), key=draws.__getitem__)
        shares = [(stratum + draw) / count for stratum, draw in zip(strata, draws[count:], strict=True)]
        if _is_whole(base, path, low):
            columns[path] = [int(min(low + (high + 1 - low) * share, high) // 1) for share in shares]
        else:
            columns[path] = [min(max(float(f"{low + (high - low) * share:.9g}"), low), high) for share in shares]
    return (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))


def _uniform(*key: object) -> float:
    return int.from_bytes(hashlib.blake2b(json.dumps(key).encode(), digest_size=6).digest()) / 2**48


def _is_whole(base: Market, path: str, example: float) -> bool:
    value = value_at(base.to_json(), path)
    if value is None:
        with suppress(SpectrumError):
            value = value_at(base.parse(overridden(base.to_json(), {}, {path: int(example)})).to_json(), path)
    return type(value) is int


def with_data(row: dict[str, Any], market: Market) -> dict[str, Any]:
    """The row, with each argument that names a file replaced by what was read from it."""
    read = [path.partition(".")[0] for path, value in row.items() if path != NAME and names_file({path: value})]
    if not read:
        return row
    complete = market.to_json()
    kept = {path: value for path, value in row.items() if path.partition(".")[0] not in read}
    return kept | {head: complete[head] for head in read}
