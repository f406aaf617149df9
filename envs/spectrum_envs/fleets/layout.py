"""One `Layout` for many cells."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.compile.views import view
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Layout, Market, Metric
from spectrum_envs.fleets.cells import Cell
from spectrum_envs.fleets.dynamics import Parameters, State, fleet_dynamics
from spectrum_envs.fleets.paths import overridden
from spectrum_envs.fleets.rewards import Payment

MAX_BYTES = 512 * 2**20
_UNCHECKED_BYTES = 32 * 2**20
"""Rows beyond this are dropped until the whole fleet is known to fit, and are then laid out again."""
_SAMPLE = 16
_MOST_BINS, _MOST_CONTEXTS = 5, 125


class Part(NamedTuple):
    """What may differ between two cells' layouts, besides their rows."""

    state_size: int
    streams: int
    rate: float
    levels: tuple[int, ...]
    grid: tuple[int, ...]
    metrics: tuple[Metric, ...]
    constant: float = 0.0
    revealed: dict[str, Any] = {}  # noqa: RUF012
    """With common rewards, these two are what the cell's `Market.pay_for_events` returned."""


class Survey(NamedTuple):
    """The cells of every split."""

    first: Layout
    parts: list[Part]
    rows: list[Floats]
    """Of the cells that are played."""


def survey(base: Market, cells: Sequence[Cell], played: range, common_rewards: bool) -> Survey:
    """Lay out every cell, and refuse one that does not fit the first, or a fleet that is too large to hold."""
    first = cells[0].market.lay_out()
    shared, parts, rows, sizes, size = spaces_of(first), [], [], [], 0
    for i, cell in enumerate(cells):
        layout, part = _laid_out(cell.market, common_rewards)
        if spaces_of(layout) != shared:
            what = next(key for key, ours in spaces_of(layout).items() if ours != shared[key])
            fault = misfit(base, cells[0], cell, what, lambda market: spaces_of(market.lay_out()))
            raise SpectrumError(f"{fault}, and all cells must share their spaces: give it one value for the fleet")
        parts.append(part)
        if i in played:
            sizes.append(layout.row.nbytes)
            size += layout.row.nbytes
            if size > MAX_BYTES or (len(sizes) == _SAMPLE < len(played) // 4 and _clearly_large(cells, played, sizes)):
                raise SpectrumError(
                    f"a fleet of {len(played):,} such cells needs more than {MAX_BYTES >> 20} MB: "
                    f"use at most {MAX_BYTES * len(sizes) // size:,}, or smaller ones"
                )
            if size <= _UNCHECKED_BYTES:
                rows.append(layout.row)
    rows += [_laid_out(cells[i].market, common_rewards)[0].row for i in played[len(rows) :]]
    return Survey(first, parts, rows)


def fleet_layout(found: Survey, played: range, payment: Payment, context: dict[str, Floats]) -> Layout:
    """`context` has each feature's value in the played cells."""
    first, parts, own = found.first, found.parts, found.parts[played.start : played.stop]
    streams, sizes = max(part.streams for part in parts), [part.state_size for part in own]
    levels = [options.pop() if len(options) == 1 else 0 for options in _by_feature(part.levels for part in parts)]
    grid = [min(options) and max(options) for options in _by_feature(part.grid for part in parts)]
    headers = {row[: first.blocks[0].skip].tobytes() for row in found.rows}
    return Layout(
        dynamics=fleet_dynamics(first.dynamics, first.blocks, len(headers) == 1),
        parameters=Parameters(
            stream=streams,
            constant=payment.constant,
            shares=payment.shares,
            starts=np.cumsum([0, *map(len, found.rows)]),
            state_sizes=np.array(sizes),
            reward_scales=payment.scales,
            contexts=np.array(list(context.values())).reshape(len(context), len(played)).T,
            rows=np.concatenate(found.rows),
        ),
        state=State.zeros(context=len(context), own=max(sizes)),
        streams=streams + 1,
        action_space=first.action_space,
        levels=(*levels, *[0] * len(context)),
        bins=(*grid, *context_bins(len(context))),
        info_keys=first.info_keys,
        feature_names=(*first.feature_names, *(f"cell.{n}" if n in first.feature_names else n for n in context)),
        action_names=first.action_names,
        rate=payment.rate,
        metrics=tuple(map(_pooled, zip(*(part.metrics for part in own), strict=True))),
    )


def context_bins(features: int) -> tuple[int, ...]:
    """The bins of a tabular learner along each feature of a context."""
    return (max(count for count in range(1, _MOST_BINS + 1) if count**features <= _MOST_CONTEXTS),) * features


def _laid_out(cell: Market, common_rewards: bool) -> tuple[Layout, Part]:
    layout = cell.lay_out()
    part = Part(layout.state_size, layout.streams, layout.rate, layout.levels, layout.grid, layout.metrics)
    if common_rewards:
        constant, revealed = cell.pay_for_events(view(layout.blocks[0], layout.row, layout.row))
        part = part._replace(constant=constant, revealed=revealed)
    return layout, part


def _clearly_large(cells: Sequence[Cell], played: range, first_sizes: list[int]) -> bool:
    """Judged from evenly spaced cells, so that most refusals come at once. Unequal sizes leave a margin."""
    sizes = [cells[i].market.lay_out().row.nbytes for i in played[:: len(played) // _SAMPLE]]
    return bool(len(played) * np.mean(sizes) > MAX_BYTES * (1 if len({*sizes, *first_sizes}) == 1 else 2))


def _by_feature(counts: Iterator[tuple[int, ...]]) -> list[set[int]]:
    return [set(options) for options in zip(*counts, strict=True)]


def _pooled(metrics: Sequence[Metric]) -> Metric:
    """What a learner is told of a metric: its mean scale and tightest limit. Scoring uses each cell's own."""
    limit = min((metric.limit for metric in metrics if metric.limit is not None), default=None)
    return metrics[0]._replace(scale=float(np.mean([metric.scale for metric in metrics])), limit=limit)


def spaces_of(layout: Layout) -> dict[str, Any]:
    return {
        "the action space": (layout.choices.tolist(), layout.action_space.shape),
        "the observation space": layout.feature_names,
        "the meaning of the actions": layout.action_names,
        "the keys of info": layout.info_keys,
        "the metrics": [metric.name for metric in layout.metrics],
        "the kernels": (layout.dynamics, layout.blocks),
    }


def misfit(base: Market, first: Cell, other: Cell, what: str, facts_of: Callable[[Market], dict[str, Any]]) -> str:
    """Says why two cells differ in the fact `what`.

    It names the arguments that change that alone, or else all those in which the two differ.
    """
    usual = facts_of(base)[what]
    cell, beside = (first, other) if facts_of(other.market)[what] == usual else (other, first)
    differing = {path: value for path, value in cell.changes.items() if beside.changes.get(path) != value}

    def alone(path: str) -> bool:
        try:
            return bool(facts_of(base.parse(overridden(base.to_json(), {}, {path: cell.changes[path]})))[what] != usual)
        except SpectrumError:
            return True

    blamed = list(filter(alone, differing)) or list(differing or cell.changes)
    named = ", ".join(f"{path}={shown(cell.changes[path])}" for path in blamed)
    return f"{cell.where}: {named} changes {what}"
