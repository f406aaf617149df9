"""Results as rows of text, shared by the terminal, the Markdown file and the page."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spectrum_baselines.core.suite import REFERENCE_NAMES
from spectrum_envs.core.market import FLEET
from spectrum_experiments.scoring.intervals import Interval, interval
from spectrum_experiments.scoring.limits import Use, exact_verdict, tightest_use
from spectrum_experiments.scoring.results import Contender, Overall, Ranking, Results, Row
from spectrum_experiments.scoring.summary import PAPERS, PLANNERS

_LEGEND = (
    "Score 0 is selling nothing, and 1 is the reference. A score is exact where the policy can be solved; {marks}. "
    "Intervals are 95%, over a row's training seeds and episodes."
)
_ONE_EPISODE = '"One episode" is the score from a reset, with no warm-up in which to find out what the task hides.'
_IN_TRAINING = '"In training" is over the steps that a learner played while it learned, exploration included.'
_FIRST_MARKS = "= marks a tie within the noise"
_MARKS = "= marks equal scores, ~ a lead over the next row that is within the noise, and - a row with no rank"


class Entry(NamedTuple):
    text: str
    order: float | None = None
    """What a numeric column sorts by."""
    agent: str | None = None
    """The entrant that it names."""


class Listing(NamedTuple):
    title: str
    caption: str
    header: list[str]
    rows: list[list[Entry]]
    agents: Sequence[str | None] = ()
    """The entrant that each heading names, as far as any does."""

    def columns(self, chosen: Sequence[int]) -> "Listing":
        return self._replace(
            header=[self.header[i] for i in chosen],
            rows=[[row[i] for i in chosen] for row in self.rows],
            agents=[self.agents[i] if i < len(self.agents) else None for i in chosen],
        )


def legend(results: Results) -> str:
    rows = [row for ranking in results.scenarios.values() for row in ranking.rows]
    sentences = [_LEGEND.format(marks=_FIRST_MARKS if results.version == 1 else _MARKS)]
    if any(row.episode_score is not None for row in rows):
        sentences.append(_ONE_EPISODE)
    if any(row.training_score is not None or row.training_uses for row in rows):
        sentences.append(_IN_TRAINING)
    return " ".join(sentences)


def provenance(results: Results) -> str:
    rows = [row for ranking in results.scenarios.values() for row in ranking.rows]
    seeds = ", ".join(map(str, results.training_seeds))
    training = f"; training seeds {seeds}." if any(row.steps and not row.outside for row in rows) else "."
    if training != "." and len(results.training_seeds) == 1:
        training += " With one training seed, intervals cover episodes only."
    if given := sorted({row.agent for row in rows if row.outside and len(row.seed_feasible) == 1}):
        training += f" Given already made, so one run each, with intervals over episodes only: {', '.join(given)}."
    libraries = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    carried = ", not counting rows that were carried over" if any(row.carried_from for row in rows) else ""
    return (
        f"Run on {results.date} in {results.seconds / 60:.1f} processor minutes ({results.hardware}){carried}. "
        f"Scoring seed {results.seed}{training} Versions: {libraries}."
    )


def scenario_listing(name: str, ranking: Ranking) -> Listing:
    """Columns that no row fills are left out."""
    reference = "no solver, or not solved"
    if ranking.reference is not None:
        reference = f"{REFERENCE_NAMES[ranking.kind or 'exact']} {ranking.reference:.5g} {ranking.unit}"
    entries = [_entries(row, ranking) for row in ranking.rows]
    header = [column for column in entries[0] if any(row[column].text for row in entries)]
    caption = f"{ranking.description or ranking.env}; {reference}."
    return Listing(name, caption, header, [[row[column] for column in header] for row in entries])


def overall_listing(results: Results) -> Listing:
    """Every agent, on whichever scenarios it played."""
    rows = [
        [
            Entry(marked_name(entry.agent, entry), agent=entry.agent),
            Entry(str(len(entry.scenarios)), len(entry.scenarios)),
            number_entry(entry.iqm),
            interval_entry(entry.ci) if entry.ci else Entry("one run"),
            number_entry(entry.paper_iqm),
        ]
        for entry in results.overall
    ]
    return Listing(
        "Overall",
        "Interquartile mean of the scores. Agents play different scenarios, so compare each with the last column.",
        ["agent", "scenarios", "IQM", "95% interval", "papers' algorithms on the same"],
        rows,
    )


def marked_name(name: str, one: Contender | Overall) -> str:
    """An agent's name in an overall table, with the reasons why it does not compete."""
    informed = one.informed and name not in (PAPERS, PLANNERS)
    marks = ["given the model"] * informed + ["not metered"] * (not one.metered)
    return f"{name} ({', '.join(marks)})" if marks else name


def _entries(row: Row, ranking: Ranking) -> dict[str, Entry]:
    difference = number_entry(row.difference, "+.4f")
    if row.difference_ci and row.difference_ci[1] - row.difference_ci[0] > 1e-4:
        difference = difference._replace(
            text=f"{difference.text} ±{(row.difference_ci[1] - row.difference_ci[0]) / 2:.4f}"
        )
    return {
        "rank": Entry(f"{row.rank}{'=' * row.tied}{'~' * row.close}" if row.rank else "-", row.rank),
        "agent": Entry(row.agent, agent=row.entrant),
        "score": number_entry(None if row.score is None else row.standing),
        "95% interval": _score_interval(row),
        "one episode": number_entry(row.episode_score),
        "in training": number_entry(row.training_score, "z.3f"),
        "simulated": number_entry(None if row.exact_score is None else row.score),
        "worst tenth": number_entry(row.worst_tenth),
        "median seed": number_entry(statistics.median(row.seed_scores) if len(row.seed_scores) > 1 else None),
        "final policy": number_entry((row.metrics or {}).get("final_score")),
        "value": number_entry(row.value, ".5g"),
        "exact value": number_entry(row.exact, ".5g"),
        f"vs {ranking.paper_agent}": difference,
        "tightest limit": _tightest_limit(row, ranking),
        "tightest in training": _use_entry(row.tightest_in_training),
        "steps": Entry(f"{row.steps:,}", row.steps) if row.steps else Entry(""),
        "seconds": number_entry(row.seconds if row.steps else None, ".0f"),
        "note": Entry(_note(row)),
    }


def _note(row: Row) -> str:
    if row.error is not None:
        return f"failed: {row.error}"
    runs, broken = len(row.seed_feasible), row.seed_feasible.count(False)
    breach = ("limits undecided" if row.undecided else "infeasible") + f" in {broken} of {runs} seeds" * (runs > 1)
    parts = ["given the model"] * row.informed + ["not metered"] * (not row.metered) + [breach] * bool(broken)
    if row.unranked and not broken:
        parts.append(f"no rank: {row.unranked}")
    if row.rank and row.above_reference:
        parts.append("above 1 by noise or within a limit's tolerance" if row.limits else "above 1 by noise")
    return ", ".join(parts)


def _tightest_limit(row: Row, ranking: Ranking) -> Entry:
    """In the worst seed. Older results have only the seeds' mean, which on a fleet mixes the limits of its cells."""
    if row.tightest:
        return _use_entry(row.tightest)
    mean = tightest_use(row.metrics or {}, row.limits or {})
    if mean is None:
        return Entry("")
    if FLEET in ranking.arguments:
        return Entry("not recorded")
    return Entry(f"{use_text(mean)} (mean of seeds)", mean.share)


def _use_entry(use: Use | None) -> Entry:
    return Entry(use_text(use), use.share) if use else Entry("")


def use_text(use: Use) -> str:
    """With as many digits as it takes to show a breach."""
    digits = 3
    while exact_verdict(use.value, use.limit) == "broken" and f"{use.value:.{digits}g}" == f"{use.limit:.{digits}g}":
        digits += 1
    return f"{use.metric} {use.value:.{digits}g} / {use.limit:.{digits}g}"


def number_entry(value: float | None, style: str = "z.4f") -> Entry:
    return Entry("") if value is None else Entry(format(0.0 if abs(value) < 1e-10 else value, style), value)


def interval_entry(bounds: Sequence[float] | None, style: str = ".4f") -> Entry:
    return Entry("") if bounds is None else Entry(f"{bounds[0]:z{style}} to {bounds[1]:z{style}}", bounds[0])


def counted_entry(score: float, row: Row) -> Entry:
    """The mean `score` of the row's runs as they count, with how many were feasible if not all were."""
    entry = number_entry(score, ".2f")
    if all(row.seed_feasible):
        return entry
    return entry._replace(text=f"{entry.text} ({sum(row.seed_feasible)}/{len(row.seed_feasible)})")


def score_interval(row: Row) -> Interval | None:
    """Of the score that ranks. An exact one varies only with the training seed, so one run of it has none."""
    if row.exact_score is None:
        return row.score_ci
    return interval(np.array(row.seed_scores)) if len(row.seed_scores) > 1 else None


def _score_interval(row: Row) -> Entry:
    bounds = score_interval(row)
    return Entry("exact", row.exact_score) if bounds is None and row.exact_score is not None else interval_entry(bounds)
