"""The parts of the manual that show published figures.

Each board has a page of its own. In any other page, the paragraph under `<!-- make tables: KIND ARGUMENT -->` is ours.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.io.stored import read_record, write_text
from spectrum_experiments.publishing.speed import machine_table, speed_headline, speed_table
from spectrum_experiments.reports import markdown
from spectrum_experiments.reports.files import as_markdown
from spectrum_experiments.reports.overview import feasible_entry, rank_text
from spectrum_experiments.reports.versus import score_listing, versus
from spectrum_experiments.scoring.results import Benchmark, Results, Summary, published_names
from spectrum_experiments.scoring.summary import PLANNERS
from spectrum_experiments.tasks.benchmark import power
from spectrum_experiments.tasks.presets import PRESETS

BOARDS = Path("experiments/spectrum_experiments/scoring/published")
"""Within the checkout."""

_BLOCK = re.compile(r"^(<!-- make tables: (.+) -->\n)(?:.+\n?)*", re.MULTILINE)

_table = partial(markdown.table, cell=str)


def write_tables(root: Path, note: Callable[[str], None]) -> None:
    for path, text in stale_pages(root).items():
        write_text(path, text)
        note(f"Wrote {path}")


def stale_pages(root: Path) -> dict[Path, str]:
    """Those that do not show the published figures, each with the text that it should have."""
    boards = [name for name in published_names(root / BOARDS) if PRESETS[name].page]
    pages = {root / PRESETS[name].page: as_markdown(_results(root, name)) for name in boards}
    for path in sorted({*root.glob("*.md"), *root.glob("docs/**/*.md")} - pages.keys()):
        try:
            pages[path] = _BLOCK.sub(lambda block: f"{block[1]}{_block(root, block[2])}\n", path.read_text("utf-8"))
        except SpectrumError as error:
            raise SpectrumError(f"{path}: {error}") from None
    return {path: text for path, text in pages.items() if not path.exists() or path.read_text("utf-8") != text}


def _block(root: Path, request: str) -> str:
    kind, _, argument = request.partition(" ")
    kinds: dict[str, Callable[[], str]] = {
        "presets": _presets,
        "ranking": lambda: ranking_table(_results(root, argument)),
        "comparison": lambda: _comparison(_results(root, "comparison")),
        "speed": lambda: speed_table(root, argument),
        "speed-machines": lambda: machine_table(root),
        "speed-headline": lambda: speed_headline(root),
    }
    if kind not in kinds:
        raise unknown("kind of table", kind, kinds)
    return kinds[kind]()


def _results(root: Path, name: str) -> Results:
    if name not in published_names(root / BOARDS):
        raise unknown("published board", name, published_names(root / BOARDS))
    return read_record(root / BOARDS / f"{name}.json", Results)


def _benchmark(results: Results) -> Benchmark:
    if results.benchmark is None:
        raise SpectrumError(f"{results.preset} has no ranking by budget: name a benchmark")
    return results.benchmark


def _presets() -> str:
    rows = [
        [" or ".join(f"`{name}`" for name in (one.name, *one.aliases)), one.about, str(one.seeds)]
        for one in PRESETS.values()
    ]
    return _table(["Preset", "Plays", "Seeds"], rows)


def ranking_table(results: Results) -> str:
    """The order is that at the largest budget, followed by those that did not play it."""
    found, entrants = _benchmark(results), PRESETS[results.preset].entrants
    summaries = found.summaries[::-1]

    def label(name: str) -> str:
        if name not in entrants:
            return "agents that are given the true model" if name == PLANNERS else name
        return ", ".join(filter(None, [f"`{name}`", entrants[name].about]))

    def cells(name: str, summary: Summary) -> list[str]:
        one = next((one for one in summary.contenders if one.name == name), None)
        if one is None:
            return ["not run", "", ""]
        score, bounds = one.score(found.ranked_by)
        error = f" ±{bounds[1] - score:.3f}" if bounds and not one.line else ""
        return [f"{score:.3f}{error}", rank_text(found, summary, one), feasible_entry(one).text]

    names = dict.fromkeys(one.name for summary in summaries for one in summary.contenders)
    header = [word for one in summaries for word in (f"Score at {power(one.steps or 0)}", "Rank", "Feasible")]
    rows = [[label(name), *(cell for summary in summaries for cell in cells(name, summary))] for name in names]
    return _table(["Agent", *header], rows)


def _comparison(results: Results) -> str:
    found = versus(results)
    if found is None:
        raise SpectrumError(f"{results.preset} has no lines for the papers' algorithms: publish it again")
    listing = score_listing(found)
    return markdown.table(listing.header, [[cell.text for cell in row] for row in listing.rows])
