"""The `reproduce` command as a function. Each paper is a module of `reproductions`, found by name."""

import importlib
import os
import pkgutil
from collections import Counter
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.io.locks import sole_writer
from spectrum_experiments import reproductions
from spectrum_experiments.players.training import silently
from spectrum_experiments.reports import markdown
from spectrum_experiments.reports.outputs import Outputs, refuse_existing
from spectrum_experiments.reports.plots import Figure, draw

_PAGE = "README.md"
_PREAMBLE = """# Reproductions

Each paper's printed values beside ours, and its figures drawn again. A number agrees when it is within one unit of its
last printed digit, or within the sampling error or tolerance in its note. No model is bent to meet a printed value.
This page and its figures are written by `spectrum-gym reproduce --out FOLDER`."""


def papers() -> list[str]:
    names = [module.name for module in pkgutil.iter_modules(reproductions.__path__)]
    return [name.replace("_", "-") for name in names if name != "findings"]


def reproduce(
    paper: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silently,
) -> dict[str, Any]:
    """Recompute the tables and figures of the markets' papers, with a verdict on each claim.

    If a file cannot be written, the others still are, and the error that names it has the `result`.

    Args:
        paper: One paper, named after its market, such as `spot-pricing`; by default all.
        out: A folder for the figures and a page of the claims. Without it, nothing is written.
        overwrite: Whether those files may be replaced.
        progress: Called after each paper with the share that is done.

    Returns:
        papers: By name, each with its citation as `paper`, its `claims`, and the titles of its `figures` by file.
        out: The folder, or None.
    """
    if paper is not None and paper not in papers():
        raise unknown("paper", paper, papers())
    names, found = papers() if paper is None else [paper], {}
    images: dict[str, Figure] = {}
    outputs = Outputs()
    with nullcontext() if out is None else sole_writer(Path(out, _PAGE)):
        if out is not None:
            refuse_existing([Path(out, _PAGE), *(p for n in names for p in Path(out).glob(f"{n}-*.png"))], overwrite)
        for done, name in enumerate(names, 1):
            module = importlib.import_module(f"{reproductions.__name__}.{name.replace('-', '_')}")
            claims, figures = module.reproduce()
            files = {f"{name}-{figure.name}.png": figure for figure in figures if out is not None}
            images |= files
            found[name] = {
                "paper": module.PAPER,
                "claims": [claim._asdict() for claim in claims],
                "figures": {file: figure.title for file, figure in files.items()},
            }
            progress(done / len(names))
        if out is not None:
            for file, figure in images.items():
                outputs.write(Path(out, file), partial(draw, figure))
            outputs.write(Path(out, _PAGE), partial(_page, found))
    return outputs.finish({"papers": found, "out": os.fspath(out) if out is not None and outputs.written else None})


def _page(found: dict[str, Any]) -> str:
    verdicts = ("agrees", "differs", "not printed")
    counts = {name: Counter(claim["verdict"] for claim in paper["claims"]) for name, paper in found.items()}
    summary = [[name, *(str(count[verdict]) for verdict in verdicts)] for name, count in counts.items()]
    parts = [_PREAMBLE, markdown.table(["paper", *verdicts], summary)]
    for name, paper in found.items():
        claims = [list(claim.values()) for claim in paper["claims"]]
        parts += [f"## {name}", paper["paper"], markdown.table(["claim", "printed", "ours", "verdict", "note"], claims)]
        parts.append("\n".join(f"![{markdown.text(title)}]({file})" for file, title in paper["figures"].items()))
    return "\n\n".join(filter(None, parts)) + "\n"
