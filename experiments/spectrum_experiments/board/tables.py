"""Results as rows of text, shared by the terminal, the Markdown file and the page."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from spectrum_experiments.board.results import Ranking, Results, Row

LEGEND = (
    "Score 0 is selling nothing, and 1 is the optimum or its upper bound. Rows are ranked by exact score where there "
    "is one, and = marks a tie within the noise. Intervals are 95%, over training seeds and episodes."
)


class Cell(NamedTuple):
    text: str
    order: float | None = None
    """What a numeric column sorts by."""


class Table(NamedTuple):
    title: str
    caption: str
    header: list[str]
    rows: list[list[Cell]]


def provenance(results: Results) -> str:
    seeds = ", ".join(map(str, results.training_seeds))
    caveat = " With one training seed, intervals cover episodes only." if len(results.training_seeds) == 1 else ""
    libraries = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    return (
        f"Run on {results.date} in {results.seconds / 60:.1f} processor minutes ({results.hardware}). "
        f"Scoring seed {results.seed}; training seeds {seeds}.{caveat} Versions: {libraries}."
    )


def scenario_table(name: str, ranking: Ranking) -> Table:
    """Columns that no row fills are left out."""
    reference = "too large to solve"
    if ranking.reference is not None:
        reference = f"{'optimum' if ranking.kind == 'exact' else 'upper bound'} {ranking.reference:.5g} {ranking.unit}"
    cells = [_cells(row, ranking) for row in ranking.rows]
    header = [column for column in cells[0] if any(row[column].text for row in cells)]
    caption = f"{ranking.description or ranking.env}; {reference}."
    return Table(name, caption, header, [[row[column] for column in header] for row in cells])


def overall_table(results: Results) -> Table:
    rows = [
        [
            Cell(entry.agent),
            Cell(str(len(entry.scenarios)), len(entry.scenarios)),
            _number(entry.iqm),
            _interval(entry.ci),
            _number(entry.paper_iqm),
        ]
        for entry in results.overall
    ]
    return Table(
        "Overall",
        "Interquartile mean of the scores. Agents play different scenarios, so compare each with the last column.",
        ["agent", "scenarios", "IQM", "95% interval", "papers' algorithms on the same"],
        rows,
    )


def _cells(row: Row, ranking: Ranking) -> dict[str, Cell]:
    difference = _number(row.difference, "+.4f")
    if row.difference_ci and row.difference_ci[1] - row.difference_ci[0] > 1e-4:
        difference = difference._replace(
            text=f"{difference.text} ±{(row.difference_ci[1] - row.difference_ci[0]) / 2:.4f}"
        )
    return {
        "rank": Cell(f"{row.rank}{'=' * row.tied}" if row.rank else "-", row.rank),
        "agent": Cell(row.agent),
        "score": _number(row.score),
        "95% interval": _interval(row.score_ci),
        "exact score": _number(row.exact_score),
        "median seed": _number(statistics.median(row.seed_scores) if len(row.seed_scores) > 1 else None),
        "value": _number(row.value, ".5g"),
        "exact value": _number(row.exact, ".5g"),
        f"vs {ranking.paper_agent}": difference,
        "tightest limit": _tightest_limit(row),
        "steps": Cell(f"{row.steps:,}", row.steps) if row.steps else Cell(""),
        "seconds": _number(row.seconds if row.steps else None, ".0f"),
        "note": Cell(_note(row)),
    }


def _note(row: Row) -> str:
    if row.error is not None:
        return f"failed: {row.error}"
    runs, broken = len(row.seed_feasible), row.seed_feasible.count(False)
    infeasible = "infeasible" + (f" in {broken} of {runs} seeds" if runs > 1 else "")
    return ", ".join(["given the model"] * row.informed + [infeasible] * bool(broken))


def _tightest_limit(row: Row) -> Cell:
    if not row.limits or not row.metrics:
        return Cell("")
    share, name = max((row.metrics[name] / max(limit, 1e-12), name) for name, limit in row.limits.items())
    return Cell(f"{name} {row.metrics[name]:.3g} / {row.limits[name]:.3g}", share)


def _number(value: float | None, style: str = "z.4f") -> Cell:
    return Cell("") if value is None else Cell(format(0.0 if abs(value) < 1e-10 else value, style), value)


def _interval(bounds: Sequence[float] | None) -> Cell:
    return Cell("") if bounds is None else Cell(f"{bounds[0]:z.4f} to {bounds[1]:z.4f}", bounds[0])
