"""A sweep's CSV and picture."""

import csv
import io
import itertools
import math
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

from spectrum_baselines.core.suite import REFERENCE_NAMES
from spectrum_envs import SpectrumError
from spectrum_experiments.reports.files import inert
from spectrum_experiments.reports.outputs import Outputs
from spectrum_experiments.reports.plots import COLOURS, add_legend, house_style, printable
from spectrum_experiments.reports.sweep_points import label

Result = dict[str, Any]

_ESTIMATES = ("value", "ci", "score", "score_ci")
_PLAIN = ("exact", "exact_score", "reference", "kind", "feasible", "undecided", "informed", "episodes", "error")
ROW_KEYS = ("x", "agent", *_ESTIMATES, *_PLAIN, "worst_tenth_score", "metrics", "limits", "notes")

_MARKERS = "os^Dv<>ph"
_REFERENCE_DASHES = {"exact": "--", "bound": ":", "best-occupancy": "-."}
_BREACH = {"marker": "x", "color": "#c00000", "markersize": 11, "markeredgewidth": 1.8, "linestyle": "", "zorder": 5}


def paths(out: Path) -> list[Path]:
    """The CSV and the picture: in the folder `out`, or beside each other if it names one of them."""
    suffix = out.suffix.lower()
    if suffix in (".svg", ".pdf", ".jpg", ".jpeg", ".gif", ".json", ".xlsx"):
        raise SpectrumError(f"{out} is not a CSV or a PNG: end --out with .csv or .png, or name a folder")
    stem = out if suffix in (".csv", ".png") else out / "sweep"
    files = [out if ending == suffix else stem.with_suffix(ending) for ending in (".csv", ".png")]
    for file in files:
        if file.is_dir():
            raise SpectrumError(f"{file} is a folder: choose another --out")
    return files


def write(result: Result, files: list[Path], overwrite: bool) -> Result:
    """Returns `result` with the `files` that were written."""
    outputs = Outputs()
    if files:
        outputs.write(files[0], partial(as_csv, result), overwrite)
        outputs.write(files[1], partial(as_picture, result), overwrite)
    return outputs.finish(result | {"files": list(map(str, outputs.written))})


def as_csv(result: Result) -> str:
    """One line an agent and point, with a column for each metric."""
    metrics = list(dict.fromkeys(name for row in result["rows"] for name in row["metrics"] or ()))
    estimates = ("value", "ci_low", "ci_high", "score", "score_ci_low", "score_ci_high")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(inert, [result["over"], "agent", *estimates, *_PLAIN, "worst_tenth_score", "notes", *metrics]))
    for row in result["rows"]:
        cells = [row["x"] if _is_number(row["x"]) else label(row["x"]), row["agent"]]
        cells += [row["value"], *(row["ci"] or (None, None)), row["score"], *(row["score_ci"] or (None, None))]
        cells += [*(row[key] for key in _PLAIN), row["worst_tenth_score"], " ".join(row["notes"] or ())]
        writer.writerow(map(inert, [*cells, *map((row["metrics"] or {}).get, metrics)]))
    return text.getvalue()


def as_picture(result: Result) -> bytes:
    file = io.BytesIO()
    with house_style():
        figure(result).savefig(file, format="png", dpi=130)
    return file.getvalue()


def figure(result: Result) -> Any:
    """Values beside the reference, and scores if there are any."""
    import matplotlib.figure

    xs = [point["x"] for point in result["points"]]
    places = xs if all(map(_is_number, xs)) else list(range(len(xs)))
    order = sorted(range(len(xs)), key=places.__getitem__)
    panels = [("value", "ci", result["unit"]), ("score", "score_ci", "score")]
    panels = panels[: 1 + any(row["score"] is not None for row in result["rows"])]
    height = 4.2 + 0.1 * len(result["agents"])
    canvas = matplotlib.figure.Figure((1.6 + 4.4 * len(panels), height), layout="constrained")
    canvas.suptitle(f"{_short(result['task'], 50)}, with 95% intervals", fontsize="medium")
    legend: dict[tuple[str, str], Any] = {}
    for axes, (key, ends, title) in zip(canvas.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        x, points = [places[i] for i in order], [result["points"][i] for i in order]
        for kind in dict.fromkeys(point["kind"] for point in points if point["kind"]):
            y = [(p["reference"] if key == "value" else 1) if p["kind"] == kind else math.nan for p in points]
            (legend["reference", REFERENCE_NAMES[kind]],) = axes.plot(
                x, y, color=COLOURS[0], linestyle=_REFERENCE_DASHES[kind], marker="_", markersize=12, zorder=4
            )
        for name, colour, marker in zip(result["agents"], itertools.cycle(COLOURS[1:]), itertools.cycle(_MARKERS)):
            own = [row for row in result["rows"] if row["agent"] == name]
            rows = [own[i] for i in order]
            y = [math.nan if row[key] is None else row[key] for row in rows]
            half = [(row[ends][1] - row[ends][0]) / 2 if row[ends] else math.nan for row in rows]
            legend["agent", name] = axes.errorbar(x, y, half, color=colour, marker=marker, markersize=4, capsize=3)
            if broken := [(x[i], y[i]) for i, row in enumerate(rows) if row["feasible"] is False]:
                (legend["mark", "not feasible"],) = axes.plot(*zip(*broken, strict=True), **_BREACH)
        axes.set(xlabel=_short(result["over"], 50), ylabel=textwrap.fill(title, 48))
        _lay_out_x(axes, xs)
        axes.grid(color="#e4e7eb")
    keys = sorted(legend, key=lambda key: key[0] == "mark")
    labels = [_short(name, 32) for _, name in keys]
    add_legend(canvas, [legend[key] for key in keys], labels, loc="outside lower center", ncols=2 * len(panels))
    return canvas


def _lay_out_x(axes: Any, xs: list[Any]) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    if not all(map(_is_number, xs)):
        shown = range(0, len(xs), math.ceil(len(xs) / 20))
        axes.set_xticks(shown, [_short(_tick(xs[i]), 28) for i in shown], rotation=25, ha="right")
    elif min(xs) > 0 and max(xs) >= 100 * min(xs):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif all(isinstance(x, int) for x in xs):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.update_datalim([(x if all(map(_is_number, xs)) else i, 0) for i, x in enumerate(xs)], updatey=False)
    axes.autoscale_view()


def _tick(x: Any) -> str:
    if not isinstance(x, dict):
        return label(x)
    return ", ".join(label(value) if key == "kind" else f"{key} {label(value)}" for key, value in x.items())


def _is_number(x: object) -> bool:
    return isinstance(x, int | float) and not isinstance(x, bool)


def _short(text: str, most: int) -> str:
    """On one line, and cut in the middle, since paths and lists differ at either end."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
