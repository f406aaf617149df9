"""What learning cost, as plots: regret, and beneath a return the constraints that it was earned under."""

import math
from collections.abc import Callable, Mapping, Sequence

from spectrum_experiments.reports.plots import Figure
from spectrum_experiments.scoring.limits import Use
from spectrum_experiments.scoring.results import Row

_MOST_PANELS = 3
_LIMIT = "limit"
_LIMIT_STYLE = "#b3261e", ":"

Line = tuple[Sequence[float], Sequence[float]]


def regret_figure(learners: Mapping[str, Row], styles: Mapping[str, tuple[str, str]]) -> Figure | None:
    """`learners` and `styles` are by the name of each line."""
    lines = {name: _from_zero(row.regret_curve) for name, row in learners.items() if row.regret_curve}
    if not lines:
        return None

    def costs_panel(metric: str) -> Figure:
        totals = {name: _from_zero(learners[name].cost_curves[metric]) for name in lines}
        return _panel(f"{metric}: total cost so far", totals, 0.0, styles)._replace(dots=False)

    def share(metric: str) -> float:
        return max(Use(metric, *learners[name].training_uses[metric]).share for name in lines)

    metrics = learners[next(iter(lines))].cost_curves
    ends = [steps[-1] for steps, _ in lines.values()]
    return Figure(
        "regret",
        "Regret in training, exploration included",
        "env steps",
        "reward lost so far",
        lines,
        log_x=max(ends) > 50 * min(ends),
        legend_below=True,
        styles=styles,
        dots=False,
        below=[costs_panel(metric) for metric in _tightest(list(metrics), share)],
    )


def use_panels(learners: Mapping[str, Row], styles: Mapping[str, tuple[str, str]]) -> list[Figure]:
    """To go beneath the learning curves. Where cells differ in a limit, the use is drawn as a share of it."""
    curves = {name: row.use_curves for name, row in learners.items() if row.use_curves}

    def uses(metric: str) -> list[Use]:
        return [Use(metric, use, limit) for own in curves.values() for _, use, limit in own[metric]]

    panels = []
    for metric in _tightest(list(next(iter(curves.values()), {})), lambda one: max(use.share for use in uses(one))):
        limits = {use.limit for use in uses(metric)}
        as_share, lines = len(limits) > 1, dict[str, Line]()
        for name, own in curves.items():
            heights = [(use / limit if limit else math.nan) if as_share else use for _, use, limit in own[metric]]
            lines[name] = [steps for steps, _, _ in own[metric]], heights
        panels.append(_panel(metric + " / limit" * as_share, lines, 1.0 if as_share else limits.pop(), styles))
    return panels


def _tightest(metrics: list[str], share: Callable[[str], float]) -> list[str]:
    """The few constraints of which the largest `share` was used, in their own order."""
    chosen = sorted(metrics, key=share, reverse=True)[:_MOST_PANELS]
    return [metric for metric in metrics if metric in chosen]


def _panel(label: str, lines: Mapping[str, Line], limit: float, styles: Mapping[str, tuple[str, str]]) -> Figure:
    span = [min(steps[0] for steps, _ in lines.values()), max(steps[-1] for steps, _ in lines.values())]
    name = _LIMIT if _LIMIT not in lines else f"the {_LIMIT}"
    return Figure("", "", "", label, {**lines, name: (span, [limit] * 2)}, styles={**styles, name: _LIMIT_STYLE})


def _from_zero(curve: Sequence[tuple[int, float]]) -> Line:
    return [0, *(steps for steps, _ in curve)], [0.0, *(total for _, total in curve)]
