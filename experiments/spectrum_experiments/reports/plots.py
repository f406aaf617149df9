"""Line plots, described as data. Matplotlib loads only when one is drawn."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

Format = Literal["png", "svg"]

COLOURS = ("#1f2933", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#6b5b95")
_DASHES = ("--", "-", "-", "-.", "-", ":", "-")
_MARKERS = "o^sxvD+"
_PANEL_HEIGHT = 1.15
_STYLE: dict[Any, Any] = {
    # Text is drawn as it is written, whatever the user's matplotlibrc says. Never pass `wrap=True`, which parses it.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # Publishers refuse the Type 3 fonts that are the default.
    "svg.hashsalt": "spectrum-gym",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
}


class Figure(NamedTuple):
    name: str
    """The stem of its file."""
    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, tuple[Sequence[float], Sequence[float]]]
    log_x: bool = False
    points: bool = False
    """Draw markers with no line between them."""
    bands: Mapping[str, Sequence[tuple[float, float]]] = {}
    """By line, a lower and an upper edge at each of its points."""
    y_range: tuple[float, float] | None = None
    legend_below: bool = False
    styles: Mapping[str, tuple[str, str]] = {}
    """By line, its colour and its dashes, where they are not simply the next in turn."""
    dots: bool = True
    """Whether to mark the points of a line that has few."""
    below: "Sequence[Figure]" = ()
    """Lower panels on the same x axis, of which the lines and the y label are drawn."""


def printable(name: str) -> str:
    """On one line, and with escapes for the characters that no font has and no SVG may hold."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in " ".join(name.split()))


def wrapped(name: str, width: int, most_lines: int = 3) -> str:
    """For a label. A name that is too long even so loses its middle, since paths differ most at their ends."""
    lines = textwrap.wrap(printable(name), width)
    if len(lines) > most_lines:
        lines = [lines[0][: width - 1] + "…", *lines[1 - most_lines :]]
    return "\n".join(lines)


def add_legend(place: Any, handles: Sequence[Any], labels: Sequence[str], **style: Any) -> None:
    """On a figure or its axes. The labels are set afterwards, since Matplotlib may drop one that starts with "_"."""
    texts = place.legend(handles, ["-"] * len(labels), **style).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set_text(label)


@contextmanager
def house_style() -> Iterator[None]:
    """Every figure is made and saved within this."""
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def canvas(size: tuple[float, float], kind: Format, dpi: int = 110) -> Iterator[tuple[Any, io.BytesIO]]:
    """A Matplotlib figure in the house style, and the file that holds it once the block has ended."""
    import matplotlib.figure

    with house_style():
        figure, file = matplotlib.figure.Figure(size, layout="constrained"), io.BytesIO()
        yield figure, file
        figure.savefig(file, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)


def draw(figure: Figure, kind: Format = "png", small: bool = False) -> bytes:
    width, height = (4.8, 3.4) if small else (6.4, 4.2)
    panels = [figure, *figure.below]
    labels = {name: wrapped(name, 28 if small else 40) for panel in panels for name in panel.lines}
    legend_lines = sum(1 + label.count("\n") for label in labels.values())
    height += 0.1 * legend_lines * figure.legend_below + _PANEL_HEIGHT * len(figure.below)
    with canvas((width, height), kind) as (sheet, file):
        ratios = [2] + [1] * len(figure.below)
        top, *lower = rows = sheet.subplots(len(panels), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
        top.set_title(wrapped(figure.title, 44 if small else 72))
        top.set_ylabel(textwrap.fill(figure.y_label, 36 if small else 48))
        handles = _draw_lines(top, figure)
        for axes, panel in zip(lower, figure.below, strict=True):
            axes.set_ylabel(wrapped(panel.y_label, 18), fontsize="small")
            handles |= {name: line for name, line in _draw_lines(axes, panel).items() if name not in handles}
        _set_x_axis(rows[-1], figure)
        sheet.align_ylabels()
        entries = list(handles.values()), [labels[name] for name in handles]
        if figure.legend_below:
            add_legend(sheet, *entries, loc="outside lower center", ncols=2, frameon=False)
        else:
            add_legend(top, *entries)
    return file.getvalue()


def _draw_lines(axes: Any, figure: Figure) -> dict[str, Any]:
    """Returns the lines by name."""
    styles, handles = (itertools.cycle(options) for options in (COLOURS, _DASHES, _MARKERS)), {}
    for (name, (x, y)), colour, dashes, marker in zip(figure.lines.items(), *styles, strict=False):
        colour, dashes = figure.styles.get(name, (colour, dashes))
        dots = "." if 2 < len(x) <= 24 and figure.dots else ""
        line, mark = ("", marker) if figure.points else (dashes, dots)
        (handles[name],) = axes.plot(x, y, color=colour, linestyle=line, marker=mark)
        if band := figure.bands.get(name):
            axes.fill_between(x, *zip(*band, strict=True), color=colour, alpha=0.18, linewidth=0)
    if figure.y_range:
        axes.set_ylim(*figure.y_range)
    axes.grid(color="#e4e7eb")
    return handles


def _set_x_axis(axes: Any, figure: Figure) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    axes.set_xlabel(figure.x_label)
    if figure.log_x:
        axes.set_xscale("log", nonpositive="mask")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif all(float(value).is_integer() for x, _ in figure.lines.values() for value in x):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
