"""The main table of a preset that is no benchmark: on each task, the paper's algorithm beside the learners."""

from spectrum_baselines.core.regimes.suite import AVERAGED
from spectrum_experiments.reports.listings import Entry, Listing, counted_entry
from spectrum_experiments.reports.overview import DEEP_RL, best_deep_row
from spectrum_experiments.scoring.results import Ranking, Results, Row
from spectrum_experiments.scoring.summary import counted_scores

_PAPER = "paper's algorithm"
_TOLD_MODEL, _TOLD_AVERAGES = "*", "†"


def market_listing(results: Results) -> Listing | None:
    """None for a benchmark, which has its own tables, and where nothing has a score."""
    scored = {name: table for name, table in results.scenarios.items() if any(row.seed_scores for row in table.rows)}
    if results.benchmark or not scored:
        return None
    own = [name for name in results.entered if any(name == row.agent for t in scored.values() for row in t.rows)]
    usual = {name: _usual_rows(table, own) for name, table in scored.items()}
    columns = [column for column in next(iter(usual.values())) if any(rows[column] for rows in usual.values())]
    body = []
    for name, table in scored.items():
        rows = {row.agent: row for row in table.rows}
        entered = [_cell(rows.get(agent)) for agent in own]
        body.append([Entry(name), *entered, *(_cell(usual[name][column], column) for column in columns)])
    return Listing("Scores by task", _caption(list(usual.values())), ["task", *own, *columns], body, [None, *own])


def _usual_rows(table: Ranking, entered: list[str]) -> dict[str, Row | None]:
    """By column. An agent that was entered already has one."""
    rows = {row.agent: row for row in table.rows if row.agent not in entered}
    return {
        _PAPER: rows.get(table.paper_agent),
        "fit-and-solve": rows.get("fit-and-solve"),
        "Q-learning": rows.get("q-learning"),
        DEEP_RL: best_deep_row(rows.values()),
        "policy-search": rows.get("policy-search"),
        "constant": rows.get("constant"),
    }


def _cell(row: Row | None, column: str = "") -> Entry:
    if row is None or row.error is not None:
        return Entry("failed" if row else "-")
    entry = counted_entry(float(counted_scores(row).mean()), row)
    if column != _PAPER:
        return entry
    return entry._replace(text=f"{entry.text} {row.agent.removesuffix(AVERAGED)}{_mark(row)}")


def _mark(paper: Row) -> str:
    if paper.agent.endswith(AVERAGED):
        return _TOLD_AVERAGES
    return _TOLD_MODEL if paper.informed else ""


def _caption(tables: list[dict[str, Row | None]]) -> str:
    sentences = ["0 is selling nothing or worse, or breaking a constraint, and 1 is the optimum or a bound on it."]
    marks = {_mark(paper) for rows in tables if (paper := rows[_PAPER])}
    if _TOLD_MODEL in marks:
        sentences.append(f"{_TOLD_MODEL} is given the model.")
    if _TOLD_AVERAGES in marks:
        sentences.append(f"{_TOLD_AVERAGES} is told only the long-run averages of a market that moves.")
    if any(rows["fit-and-solve"] for rows in tables):
        sentences.append("fit-and-solve is the paper's method on a model estimated from its own steps.")
    if deep := sorted({row.agent for rows in tables if (row := rows[DEEP_RL])}):
        sentences.append(f"Deep RL is {'the best of ' * (len(deep) > 1)}{', '.join(deep)}.")
    if any(row and row.seed_scores and not row.feasible for rows in tables for row in rows.values()):
        sentences.append("(3/5) means that three runs of five were feasible.")
    return " ".join(sentences)
