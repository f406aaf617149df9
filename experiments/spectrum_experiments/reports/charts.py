"""The pictures of an overall ranking."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from spectrum_experiments.reports.colours import NEUTRAL
from spectrum_experiments.reports.overview import heading, label, rank_text
from spectrum_experiments.reports.plots import COLOURS, Figure, Format, canvas, wrapped
from spectrum_experiments.scoring.results import Benchmark, Summary

_NAME_WIDTH = 26


def draw_ranking(
    found: Benchmark, summaries: Sequence[Summary], colours: Mapping[str, str], entered: Sequence[str], kind: Format
) -> bytes:
    """A panel for each summary: its scores as bars, with their intervals and ranks. The `entered` are named in bold."""
    names = {one.name: wrapped(label(one), _NAME_WIDTH) for summary in summaries for one in summary.contenders}
    row_height = 0.3 + 0.14 * max(name.count("\n") for name in names.values())
    height = 1.0 + row_height * max(len(summary.contenders) for summary in summaries)
    with canvas((5.6 * len(summaries), height), kind) as (figure, file):
        for axes, summary in zip(figure.subplots(1, len(summaries), squeeze=False)[0], summaries, strict=True):
            field = summary.contenders[::-1]
            bars = [colours.get(one.name, NEUTRAL) for one in field]
            scores = [one.score(found.ranked_by) for one in field]
            axes.barh(range(len(field)), [score for score, _ in scores], 0.62, color=bars)
            for place, (score, bounds) in enumerate(scores):
                low, high = bounds or (score, score)
                high = min(high, 1.03)  # A few seeds' interval can reach far outside the axes.
                axes.plot([low, high], [place] * 2, color=COLOURS[0], linewidth=1.4)
                rank = f"  #{rank_text(found, summary, field[place])}" if field[place].rank else ""
                axes.text(high + 0.015, place, f"{score:.3f}{rank}", va="center", fontsize="small")
            axes.set_yticks(range(len(field)), [names[one.name] for one in field])
            for tick, one in zip(axes.get_yticklabels(), field, strict=True):
                tick.set_fontweight("bold" if one.name in entered else "normal")
            axes.set_xticks(np.linspace(0, 1, 6))
            axes.set(xlim=(0, 1.3), xlabel="interquartile " * (found.ranked_by == "iqm") + "mean score, 95% interval")
            axes.set_title(heading(found, summary), loc="right")
    return file.getvalue()


def profiles(summary: Summary, colours: Mapping[str, str]) -> Figure:
    """For each score, the share of runs above it. A curve that is higher everywhere is better on any measure."""
    marks = np.linspace(0, 1, 201)[:-1]
    lines = {
        label(one): (marks.tolist(), (np.ravel(one.scores) > marks[:, None]).mean(axis=1).tolist())
        for one in summary.contenders
    }
    dashes = itertools.cycle(("--", ":", "-."))
    styles = {
        label(one): (colours[one.name], "-") if one.name in colours else (NEUTRAL, next(dashes))
        for one in summary.contenders
    }
    title = "Performance profiles"
    return Figure("profiles", title, "score", "share of runs above it", lines, legend_below=True, styles=styles)
