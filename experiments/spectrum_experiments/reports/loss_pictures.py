"""The picture of where an agent loses: its policy beside the optimal one, with visits and loss on the same axes."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spectrum_baselines.core.suite import REFERENCE_NAMES
from spectrum_envs.core.arrays import Flags, Floats
from spectrum_experiments.reports.colours import NEUTRAL
from spectrum_experiments.reports.plots import COLOURS, Format, add_legend, canvas, printable, wrapped
from spectrum_experiments.scoring.losses.account import spans_of, step_matters
from spectrum_experiments.scoring.losses.loss_map import Level, LossMap

_OPTIMAL, _AGENT, _VISITS, _LOSS = NEUTRAL, COLOURS[1], "#9aa5b1", "#b3261e"
_RARE = 0.001
"""The least visited states, with this share of all visits between them, are drawn faint."""
_FAINT = 0.25
_TITLE_WIDTH = 76
_STEPS_HEIGHT, _MOST_SPANS = 2.0, 50
_MOST_CELLS, _MOST_TOTALS, _TOTALS_A_ROW = 8, 16, 4
_NOTE = f"faint: the rarest states, under {_RARE:.1%} of visits in all"


def draw_explanation(result: Mapping[str, Any], found: LossMap | None, kind: Format) -> bytes:
    """`result` is `explain`'s."""
    title, loss = printable(f"{result['agent']} on {result['task']}"), result["loss"]
    if loss is not None:
        gap = f"{-loss:.3g} above" if loss < 0 else f"{loss:.3g} below"
        name = REFERENCE_NAMES[result.get("kind", "exact")]
        title += f"\n{gap} the {name}, {result['reference']:.3g} {result['unit']}"
        title += "" if result.get("feasible", True) or result["undecided"] else ", and infeasible"
    if found is None:
        return _draw_totals(title, result, kind)
    parts = {f"{term['name']} (use {term['use']:.3g}, limit {term['limit']:g})": term for term in result["constraints"]}
    bars = {"all states": sum(state["loss"] for state in result["states"]) + result["other_states"]} if parts else {}
    bars |= {name: term["loss"] for name, term in parts.items()}
    if result["cells"]:
        bars = {cell_label(cell): cell["loss"] for cell in result["cells"][:_MOST_CELLS]}
        if rest := result["cells"][_MOST_CELLS:]:
            bars[f"mean of the other {len(rest)} cells"] = sum(cell["loss"] for cell in rest) / len(rest)
    elif result.get("lead") == "regimes":
        bars = {f"{one['name']} ({one['visits']:.0%} of steps)": one["loss"] for one in result["regimes"][:_MOST_CELLS]}
    shows_steps = result.get("by_step") and (result["inferring"] or step_matters(result))
    return draw_losses(found, title, kind, bars, explained=result if shows_steps else None)


def cell_label(cell: Mapping[str, Any]) -> str:
    changes = (
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in cell["arguments"].items()
    )
    return f"{cell['name']}: {textwrap.shorten(', '.join(changes), 64, placeholder=' ...')}"


def draw_losses(
    found: LossMap,
    title: str,
    kind: Format,
    bars: Mapping[str, float] | None = None,
    colour: str = _AGENT,
    explained: Mapping[str, Any] | None = None,
) -> bytes:
    """`bars` is the loss by cell or by constraint, to go above. `colour` is the agent's.

    With the result that was `explained`, its loss by step is drawn too: first if it leads, and otherwise last.
    """
    count = len(found.levels)
    draw, height = ((_one_state, 0.9 + 0.55 * count), (_lines, 2.9 + 1.7 * count), (_maps, 2.8 + 2.0 * count))[
        len(found.axes)
    ]
    above = 0.7 + 0.22 * len(bars) if bars else 0.0
    heights = {"bars": above or 1e-3, "main": height} | ({"by_step": _STEPS_HEIGHT} if explained else {})
    order = sorted(heights, key=lambda part: not explained or part != explained["lead"])
    with canvas((7.6, 0.6 + sum(heights.values())), kind) as (figure, file):
        _set_title(figure, title)
        subfigures = figure.subfigures(len(order), 1, height_ratios=[heights[part] for part in order])
        parts = dict(zip(order, subfigures, strict=True))
        top, main = parts["bars"], parts["main"]
        if explained:
            _by_step(parts["by_step"].subplots(), explained)
        if bars:
            axes = top.subplots()
            axes.barh(range(len(bars)), list(bars.values()), color=_LOSS)
            axes.set_yticks(range(len(bars)), [wrapped(name, 80, 2) for name in bars], fontsize="small")
            axes.axvline(0, color=_OPTIMAL, linewidth=0.8)
            axes.set(xlabel="loss", ylim=(len(bars) - 0.5, -0.5))
        if found.cell:
            main.suptitle(
                f"The costliest cell, {wrapped(found.cell, 60, 2)}, as a market of its own", fontsize="medium"
            )
        draw(main, found, colour)
    return file.getvalue()


def _by_step(axes: Any, result: Mapping[str, Any]) -> None:
    """Neighbouring steps are averaged, so that a sample's noise does not hide its course."""
    other, handles, labels = result["inferring"], [], []
    for name, own, colour in [("agent", result, _LOSS), *([(other["agent"], other, COLOURS[3])] if other else [])]:
        if own["by_step"]:
            spans = spans_of(own["by_step"], _MOST_SPANS)
            edges = [0, *(steps.stop for steps, _ in spans)]
            handles.append(axes.stairs([loss for _, loss in spans], edges, baseline=None, color=colour, linewidth=1.5))
            labels.append(name if own["episode_score"] is None else f"{name}: episode score {own['episode_score']:.3f}")
    handles.append(axes.axhline(result["loss"], color=NEUTRAL, linestyle="--", linewidth=1))
    axes.axhline(0, color=NEUTRAL, linewidth=0.6)
    axes.set(xlabel="step of the episode, from a reset", ylabel="loss")
    axes.grid(color="#e4e7eb")
    axes.set_axisbelow(True)
    axes.margins(y=0.1)
    style = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "frameon": False, "borderaxespad": 0}
    add_legend(axes, handles, [*labels, "loss as scored"], **style)


def _set_title(figure: Any, title: str) -> None:
    lines = [wrapped(line, _TITLE_WIDTH, 4) for line in title.split("\n")]
    figure.suptitle("\n".join(lines), fontsize="medium", fontweight="bold")


def _percent(share: float, place: object) -> str:
    return f"{100 * share:.3g}%"


def _numbers(values: Sequence[float | None], found: LossMap) -> Floats:
    return np.array(values, float).reshape(found.shape)


def _rare(found: LossMap) -> Flags:
    """A state is never rare if its loss is not."""
    visits, loss = np.array(found.visits), np.abs(found.loss)
    order = np.argsort(visits, kind="stable")
    rare = np.zeros(len(visits), bool)
    rare[order[np.cumsum(visits[order]) < _RARE]] = True
    return (rare & (loss <= 0.01 * loss.sum())).reshape(found.shape)


def _range(level: Level, rare: Flags) -> tuple[float, float]:
    """That of the states which matter, so that a wild action in one that is never met does not set the scale."""
    values = np.array([level.agent, level.optimal], float)[:, ~rare.ravel()]
    known = values[~np.isnan(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    margin = 0.0 if high > low else 0.1 * abs(high) or 0.1
    return low - margin, high + margin


def _one_state(figure: Any, found: LossMap, colour: str) -> None:
    rows = figure.subplots(len(found.levels), sharex=True, squeeze=False)[:, 0]
    for axes, level in zip(rows, found.levels, strict=True):
        bars = axes.barh([1, 0], np.array([*level.agent, *level.optimal], float), color=[colour, _OPTIMAL])
        axes.bar_label(bars, fmt="%.4g", padding=3, fontsize="small")
        axes.set_yticks([0.5], [level.label])
        axes.set_xticks([])
        axes.margins(x=0.12)
        axes.spines["bottom"].set_visible(False)
    figure.legend(bars, ["agent", "optimal"], loc="outside lower center", ncols=2, frameon=False)


def _lines(figure: Any, found: LossMap, own_colour: str) -> None:
    from matplotlib.ticker import MaxNLocator

    x, rare = np.array(found.axes[0].values), _rare(found)
    ratios = [1.6] * len(found.levels) + [1, 1]
    *policies, visits, loss = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    for axes, level in zip(policies, found.levels, strict=True):
        for name, values, colour, dashes in (
            ("optimal", level.optimal, _OPTIMAL, "--"),
            ("agent", level.agent, own_colour, "-"),
        ):
            y, style = _numbers(values, found), {"color": colour, "linestyle": dashes, "marker": "." * (len(x) <= 50)}
            axes.plot(x, y, alpha=_FAINT, **style)
            axes.plot(x, np.where(rare, np.nan, y), label=name, zorder=2 + (name == "optimal"), **style)
        low, high = _range(level, rare)
        axes.set_ylim(low - 0.15 * (high - low), high + 0.08 * (high - low))
        axes.set_ylabel("\n".join(textwrap.fill(part, 20) for part in level.label.replace(" (", "\n(").split("\n")))
    policies[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderaxespad=0)
    if rare.any():
        policies[0].set_title(_NOTE, loc="right", fontsize="small", color=NEUTRAL)
    width = 0.85 * np.diff(x).min(initial=np.inf if len(x) > 1 else 1)
    visits.bar(x, found.visits, width, color=_VISITS)
    visits.yaxis.set_major_formatter(_percent)
    visits.set_ylabel(f"share of\n{found.step_name}")
    loss.bar(x, found.loss, width, color=_LOSS)
    loss.set(xlabel=found.axes[0].label, ylabel="loss")
    if (x == x.round()).all():
        loss.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    for axes in figure.axes:
        axes.grid(color="#e4e7eb")
        axes.set_axisbelow(True)
    figure.align_ylabels()


def _maps(figure: Any, found: LossMap, colour: str) -> None:
    """Colours stand for values here, so the agent's own is not used."""
    from matplotlib.ticker import FuncFormatter

    grid = figure.subplots(len(found.levels) + 1, 2, sharex=True, sharey=True)
    alpha = np.where(rare := _rare(found), _FAINT, 1.0).T

    def show(axes: Any, values: Floats, title: str, **style: Any) -> Any:
        axes.set_title(title, fontsize="small")
        return axes.imshow(values.T, origin="lower", aspect="auto", interpolation="none", **style)

    for row, level in zip(grid, found.levels, strict=False):
        sides = {"agent": _numbers(level.agent, found), "optimal": _numbers(level.optimal, found)}
        scale = dict(zip(("vmin", "vmax"), _range(level, rare), strict=True))
        for axes, (name, values) in zip(row, sides.items(), strict=True):
            image = show(axes, values, f"{name}: {level.label}", cmap="viridis", alpha=alpha, **scale)
        figure.colorbar(image, ax=row[1])
    visits = show(grid[-1, 0], _numbers(found.visits, found), f"share of {found.step_name}", cmap="Greys", vmin=0)
    figure.colorbar(visits, ax=grid[-1, 0], format=FuncFormatter(_percent))
    scale = {"vmin": 0, "vmax": max(*found.loss, 1e-9)}
    figure.colorbar(show(grid[-1, 1], _numbers(found.loss, found), "loss", cmap="Reds", **scale), ax=grid[-1, 1])
    for axis, ticks in zip(found.axes, (grid[-1, 0].xaxis, grid[-1, 0].yaxis), strict=True):
        places = range(0, len(axis.values), math.ceil(len(axis.values) / 7))
        ticks.set_ticks(
            places, [format(axis.values[place], ".0f" if np.ptp(axis.values) > 50 else ".4g") for place in places]
        )
    for axes in grid[-1]:
        axes.set_xlabel(found.axes[0].label)
    for axes in grid[:, 0]:
        axes.set_ylabel(textwrap.fill(found.axes[1].label, 24))
    figure.supxlabel(f"{_NOTE}; blank: no such decision", fontsize="small", color=NEUTRAL)


def _draw_totals(title: str, result: Mapping[str, Any], kind: Format) -> bytes:
    """A panel for each total, since their units differ."""
    pairs = {name: (row["agent"], row["baseline"]) for name, row in result["compared"].items()}
    names = [name for name, pair in pairs.items() if None not in pair and any(pair)][:_MOST_TOTALS] or ["value"]
    rows = math.ceil(len(names) / _TOTALS_A_ROW)
    with canvas((7.6, 1.1 + 1.6 * rows), kind) as (figure, file):
        _set_title(figure, title)
        for place, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, min(len(names), _TOTALS_A_ROW), place, xticks=[], yticks=[])
            bars = axes.bar([0, 1], pairs[name], color=[_AGENT, _OPTIMAL])
            axes.bar_label(bars, fmt="%.4g", fontsize="small")
            axes.set_title(wrapped(name, 22, 2))
            axes.margins(y=0.2)
            axes.spines["left"].set_visible(False)
        labels = ["agent", f"{wrapped(result['baseline'], 40, 2)}, on the same episodes"]
        add_legend(figure, bars, labels, loc="outside lower center", ncols=2, frameon=False)
    return file.getvalue()
