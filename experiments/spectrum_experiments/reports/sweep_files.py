"""A sweep's CSV and picture."""

import csv
import io
import itertools
import math
import textwrap
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from spectrum_baselines.core.suite import REFERENCE_NAMES
from spectrum_envs import SpectrumError
from spectrum_experiments.reports.files import inert
from spectrum_experiments.reports.outputs import Outputs
from spectrum_experiments.reports.plots import COLOURS, add_legend, house_style, printable
from spectrum_experiments.reports.sweep_points import label

Result = dict[str, Any]

_ESTIMATES = ("value", "ci", "score", "score_ci")
_PLAIN = ("exact", "exact_score", "reference", "kind", "feasible", "undecided", "informed", "episodes", "error")
_BY_SEED = ("seed_values", "seed_scores")
ROW_KEYS = ("x", "agent", *_ESTIMATES, *_PLAIN, "worst_tenth_score", "metrics", "limits", "notes", *_BY_SEED)
_PICTURES = (".png", ".pdf", ".svg")
_ROLES = {"fixed": " (held fixed)", "retrained": " (retrained)", "solved": ""}

_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_MARKERS = "os^Dv<>ph"
_REFERENCE_DASHES = {"exact": "--", "bound": ":", "best-occupancy": "-."}
_BREACH = {"marker": "x", "color": "#c00000", "markersize": 11, "markeredgewidth": 1.8, "linestyle": "", "zorder": 5}
_LEGEND_WIDTH = 70
"""The letters that fit below one panel."""


class _Keys(NamedTuple):
    """Those of a row, for one panel."""

    simulated: str
    interval: str
    exact: str
    by_seed: str


_VALUE, _SCORE = _Keys("value", "ci", "exact", "seed_values"), _Keys("score", "score_ci", "exact_score", "seed_scores")


def paths(out: Path) -> list[Path]:
    """The CSV and the picture: in the folder `out`, or beside each other if it names one of them."""
    suffix = out.suffix.lower()
    if suffix in (".eps", ".jpg", ".jpeg", ".gif", ".json", ".xlsx"):
        raise SpectrumError(f"{out} cannot be written: end --out with .csv, .png, .pdf or .svg, or name a folder")
    stem = out if _is_file(out) else out / "sweep"
    endings = (".csv", suffix if suffix in _PICTURES else ".png")
    files = [out if ending == suffix else stem.with_suffix(ending) for ending in endings]
    for file in files:
        if file.is_dir():
            raise SpectrumError(f"{file} is a folder: choose another --out")
    return files


def job_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}-jobs") if _is_file(out) else out


def _is_file(out: Path) -> bool:
    return out.suffix.lower() in (".csv", *_PICTURES)


def write(result: Result, files: list[Path], overwrite: bool) -> Result:
    """Returns `result` with the `files` that were written."""
    outputs = Outputs()
    if files:
        outputs.write(files[0], partial(as_csv, result), overwrite)
        outputs.write(files[1], partial(as_picture, result, files[1].suffix.lower()[1:]), overwrite)
    return outputs.finish(result | {"files": list(map(str, outputs.written))})


def as_csv(result: Result) -> str:
    """One line an agent and point, with a column for each metric."""
    metrics = list(dict.fromkeys(name for row in result["rows"] for name in row["metrics"] or ()))
    estimates = ("value", "ci_low", "ci_high", "score", "score_ci_low", "score_ci_high")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(
        map(
            inert,
            [result["over"], "agent", *estimates, *_PLAIN, "worst_tenth_score", "notes", *metrics, "role", *_BY_SEED],
        )
    )
    for row in result["rows"]:
        cells = [row["x"] if _is_number(row["x"]) else label(row["x"]), row["agent"]]
        cells += [row["value"], *(row["ci"] or (None, None)), row["score"], *(row["score_ci"] or (None, None))]
        cells += [*(row[key] for key in _PLAIN), row["worst_tenth_score"], " ".join(row["notes"] or ())]
        cells += [*map((row["metrics"] or {}).get, metrics), result["roles"][row["agent"]]]
        writer.writerow(map(inert, [*cells, *(row[key] and label(row[key]) for key in _BY_SEED)]))
    return text.getvalue()


def as_picture(result: Result, kind: str) -> bytes:
    file = io.BytesIO()
    with house_style():
        figure(result).savefig(file, format=kind, dpi=130, metadata=_UNDATED.get(kind))
    return file.getvalue()


def figure(result: Result) -> Any:
    """Values beside the reference, and scores if there are any."""
    import matplotlib.figure

    xs = [point["x"] for point in result["points"]]
    places = xs if all(map(_is_number, xs)) else list(range(len(xs)))
    order = sorted(range(len(xs)), key=places.__getitem__)
    panels = [(_VALUE, result["unit"]), (_SCORE, "score")]
    panels = panels[: 1 + any(row["score"] is not None for row in result["rows"])]
    height = 4.4 + 0.1 * len(result["agents"])
    canvas = matplotlib.figure.Figure((1.6 + 4.4 * len(panels), height), layout="constrained")
    canvas.suptitle(_heading(result), fontsize="medium")
    legend: dict[tuple[str, ...], Any] = {}
    for axes, (keys, title) in zip(canvas.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        x, points = [places[i] for i in order], [result["points"][i] for i in order]
        for kind in dict.fromkeys(point["kind"] for point in points if point["kind"]):
            top = [(p["reference"] if keys is _VALUE else 1) if p["kind"] == kind else math.nan for p in points]
            (legend["reference", REFERENCE_NAMES[kind]],) = axes.plot(
                x, top, color=COLOURS[0], linestyle=_REFERENCE_DASHES[kind], marker="_", markersize=12, zorder=4
            )
        for name, colour, marker in zip(result["agents"], itertools.cycle(COLOURS[1:]), itertools.cycle(_MARKERS)):
            own = [row for row in result["rows"] if row["agent"] == name]
            rows = [own[i] for i in order]
            y, half, lowest, highest = zip(*(_drawn(row, keys) for row in rows), strict=True)
            style = {"color": colour, "marker": marker, "markersize": 4, "capsize": 3}
            bars = None if all(map(math.isnan, half)) else half
            legend["agent", _short(name, 32) + _ROLES[result["roles"][name]], name] = axes.errorbar(x, y, bars, **style)
            if not all(map(math.isnan, lowest)):
                axes.fill_between(x, lowest, highest, color=colour, alpha=0.2, linewidth=0)
            if broken := [(x[i], y[i]) for i, row in enumerate(rows) if row["feasible"] is False]:
                (legend["mark", "not feasible"],) = axes.plot(*zip(*broken, strict=True), **_BREACH)
        axes.set(xlabel=_short(result["over"], 50), ylabel=textwrap.fill(title, 48))
        _lay_out_x(axes, xs)
        axes.grid(color="#e4e7eb")
    entries = sorted(legend, key=lambda entry: entry[0] == "mark")
    labels = [text for _, text, *_ in entries]
    columns = min(2 * len(panels), max(_LEGEND_WIDTH * len(panels) // max(map(len, labels)), 1))
    style = {"title": textwrap.fill(_how_to_read(result), _LEGEND_WIDTH * len(panels)), "title_fontsize": "small"}
    add_legend(canvas, [legend[entry] for entry in entries], labels, loc="outside lower center", ncols=columns, **style)
    return canvas


def _drawn(row: dict[str, Any], keys: _Keys) -> tuple[float, ...]:
    """The height, half its interval unless it is exact, and the lowest and highest of several seeds; NaN for none."""
    if row[keys.simulated] is None:
        return math.nan, math.nan, math.nan, math.nan
    seeds, (low, high) = row[keys.by_seed], row[keys.interval]
    band = (min(seeds), max(seeds)) if len(seeds) > 1 else (math.nan, math.nan)
    return (
        (row[keys.simulated], (high - low) / 2, *band)
        if row[keys.exact] is None
        else (row[keys.exact], math.nan, *band)
    )


def _heading(result: Result) -> str:
    assumed = ", ".join(f"{key}={label(value)}" for key, value in result["assume"].items())
    return _short(result["task"], 50) + (f"\nassuming {_short(assumed, 50)}" if assumed else "")


def _how_to_read(result: Result) -> str:
    rows = [row for row in result["rows"] if row["value"] is not None]
    exact, seeds = {row["exact"] is not None for row in rows}, max(len(row["seed_values"]) for row in rows)
    sentences = ["Values are exact." if all(exact) else "Bars are 95% intervals."]
    if len(exact) > 1:
        sentences.append("Other points are exact.")
    if seeds > 1:
        sentences.append(f"Bands span {seeds} training seeds.")
    if "solved" in result["roles"].values():
        sentences.append("Baselines are solved at each point.")
    return " ".join(sentences)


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
