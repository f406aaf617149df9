"""The comparison's picture: score against steps, in a column a market, steady above and with bursts below."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spectrum_experiments.reports.colours import NEUTRAL
from spectrum_experiments.reports.listings import score_interval
from spectrum_experiments.reports.plots import COLOURS, Format, add_legend, canvas, wrapped
from spectrum_experiments.reports.versus import FILTER, FITTED, Versus
from spectrum_experiments.scoring.summary import TOLD_AVERAGES, TOLD_TRUTH

_LINES = {TOLD_TRUTH: (COLOURS[0], ":"), TOLD_AVERAGES: (COLOURS[0], "-"), FILTER: (NEUTRAL, "--")}
_MARKERS = "os^vDP<>Xph*"
_SPREAD = 0.9
"""In powers of two, how far apart the learners' points at one budget are set, so that their bars do not overlap."""


def draw_versus(found: Versus, colours: Mapping[str, str], entered: Sequence[str], kind: Format) -> bytes:
    markets = list(dict.fromkeys(table.env for table in found.tables.values()))
    worlds = sorted({task in found.bursts for task in found.tables})
    legend_columns = max(len(markets), 2)
    legend_rows = -(-(len(found.lines) + len(found.learners)) // legend_columns)
    size = (0.6 + 2.1 * legend_columns, 0.5 + 2.45 * len(worlds) + 0.2 * legend_rows)
    with canvas(size, kind, dpi=160) as (sheet, file):
        grid = sheet.subplots(len(worlds), len(markets), sharex=True, sharey=True, squeeze=False)
        handles: dict[str, Any] = {}
        for task, table in found.tables.items():
            axes = grid[worlds.index(task in found.bursts), markets.index(table.env)]
            handles |= _draw_lines(axes, found, task, colours) | _draw_learners(axes, found, task, colours, entered)
            axes.set_title(task)
            axes.grid(axis="y", color="#e4e7eb")
        powers = [budget.bit_length() - 1 for budget in found.budgets]
        grid[0, 0].set_xticks(powers, [f"2{_raised(one)}" for one in powers])
        grid[0, 0].set(xlim=(powers[0] - 1, powers[-1] + 1), ylim=(-0.03, 1.05))
        for axes, moves in zip(grid[:, 0], worlds, strict=True):
            axes.set_ylabel("score, with bursts" if moves else "score, steady traffic")
        for axes in grid[-1]:
            axes.set_xlabel("training steps")
        names = [name for name in (*found.lines, *found.learners) if name in handles]
        labels = [wrapped(found.learners.get(name, name), 26) for name in names]
        style = {"loc": "outside lower center", "ncols": legend_columns, "frameon": False, "fontsize": "medium"}
        add_legend(sheet, [handles[name] for name in names], labels, **style)
    return file.getvalue()


def _draw_lines(axes: Any, found: Versus, task: str, colours: Mapping[str, str]) -> dict[str, Any]:
    handles = {}
    for name, played in found.lines.items():
        if task in played and played[task].error is None:
            colour, dashes = _LINES.get(name) or (colours[name], "-.")
            handles[name] = axes.axhline(max(played[task].standing, 0), color=colour, linestyle=dashes, linewidth=1.3)
    return handles


def _draw_learners(
    axes: Any, found: Versus, task: str, colours: Mapping[str, str], entered: Sequence[str]
) -> dict[str, Any]:
    """A mean below 0 is drawn at 0. The bars are 95% intervals."""
    handles, shifts = {}, np.linspace(-_SPREAD / 2, _SPREAD / 2, len(found.learners))
    for name, shift, marker in zip(sorted(found.learners), shifts, itertools.cycle(_MARKERS)):
        rows = [row for row in found.rows(name, task) if row.error is None]
        x, y = [np.log2(row.budget) + shift for row in rows], [max(row.standing, 0) for row in rows]
        width = 2.4 if name == FITTED or name in entered else 1.2
        (handles[name],) = axes.plot(x, y, color=colours[name], marker=marker, markersize=4, linewidth=width)
        for place, bounds in zip(x, map(score_interval, rows), strict=True):
            if bounds:
                axes.vlines(place, *np.maximum(bounds, 0), color=colours[name], linewidth=0.8, alpha=0.4)
    return handles


def _raised(number: int) -> str:
    return str(number).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
