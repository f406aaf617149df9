"""The comparison: how learners at each budget stand against the papers' algorithms."""

from collections.abc import Mapping
from typing import NamedTuple

from spectrum_experiments.reports.listings import Entry, Listing, marked_name
from spectrum_experiments.scoring.intervals import SAME
from spectrum_experiments.scoring.results import Ranking, Results, Row
from spectrum_experiments.scoring.rows import difference_in
from spectrum_experiments.scoring.summary import TOLD_AVERAGES, TOLD_TRUTH
from spectrum_experiments.tasks.benchmark import power, row_name

FILTER, FITTED = "regime-filter", "fit-and-solve"


class Versus(NamedTuple):
    tables: Mapping[str, Ranking]
    bursts: frozenset[str]
    """The tasks that have them."""
    budgets: list[int]
    learners: dict[str, str]
    """Each with its label: the user's own first, and then the best at the largest budget."""
    lines: dict[str, dict[str, Row]]
    """The agents that are not trained, each with its row on the tasks that it plays."""

    def rows(self, learner: str, task: str) -> list[Row]:
        """One a budget."""
        return [self.tables[task].row(row_name(learner, budget)) for budget in self.budgets]


def versus(results: Results) -> Versus | None:
    """None unless they are results of the comparison."""
    found, tables = results.benchmark, results.scenarios
    field = {one.name: one for one in found.summaries[-1].contenders} if found else {}
    if found is None or TOLD_TRUTH not in field:
        return None
    lines = {
        name: {task: tables[task].row(row) for task, row in zip(found.tags, field[name].rows, strict=True)}
        for name in (TOLD_TRUTH, TOLD_AVERAGES)
    }
    for name in (FILTER, *results.entered):
        if played := {task: row for task, table in tables.items() for row in table.rows if row.agent == name}:
            lines[name] = played
    learners = sorted((one for one in field.values() if not one.line), key=lambda one: one.name not in results.entered)
    return Versus(
        tables=tables,
        bursts=frozenset(task for task, tags in found.tags.items() if "bursts" in tags),
        budgets=[summary.steps or 0 for summary in found.summaries],
        learners={one.name: marked_name(one.name, one) for one in learners},
        lines=lines,
    )


def score_listing(found: Versus) -> Listing:
    rows = [
        [Entry(name, agent=name), *(_score_entry(played.get(task)) for task in found.tables)]
        for name, played in found.lines.items()
    ]
    for name, label in found.learners.items():
        rows.append([Entry(label, agent=name), *(_score_entry(found.rows(name, task)[-1]) for task in found.tables)])
    caption = (
        "Means over training seeds, where 0 is selling nothing and 1 is the optimum or a bound on it. In brackets is "
        "the score over the steps that it played while it learned, so 1 less that is what learning cost."
    )
    return Listing(f"Scores after {power(found.budgets[-1])} steps", caption, ["agent", *found.tables], rows)


def _score_entry(row: Row | None) -> Entry:
    if row is None or row.error is not None:
        return Entry("failed" if row else "-")
    in_training = "" if row.training_score is None else f" ({row.training_score:z.2f})"
    return Entry(f"{row.standing:z.2f}{in_training}", row.standing)


def lead_listing(found: Versus) -> Listing:
    rows = [
        [Entry(label, agent=name), *(_lead_entry(found, name, task) for task in found.tables)]
        for name, label in found.learners.items()
    ]
    caption = (
        f"The difference in score from the paper's algorithm told the averages, or from {FITTED} at the same budget "
        'if that does better. "From" gives the budget from which a lead is beyond the noise at 95%, and ~ marks a '
        "difference that is within it."
    )
    title = f"Lead over the paper after {power(found.budgets[-1])} steps"
    return Listing(title, caption, ["agent", *found.tables], rows)


def _lead_entry(found: Versus, learner: str, task: str) -> Entry:
    told, leads = found.lines[TOLD_AVERAGES][task], {}
    for row, fitted in zip(found.rows(learner, task), found.rows(FITTED, task), strict=True):
        if row.error is None:
            fits_better = learner != FITTED and fitted.standing > told.standing
            leads[row.budget] = difference_in(found.tables[task], row, fitted if fits_better else told)
    if found.budgets[-1] not in leads:
        return Entry("failed")
    lead, (_, high) = leads[found.budgets[-1]]
    if len(found.rows(learner, task)[-1].seed_scores) == 1:  # Nothing shows how another seed would do.
        return Entry(f"{lead:+z.3f} (one run)", lead)
    since = None
    for budget in reversed(found.budgets):
        if budget not in leads or leads[budget][1][0] <= SAME:
            break
        since = budget
    if since:
        return Entry(f"{lead:+.3f} from {power(since)}", lead)
    return Entry(f"{lead:+z.3f}~" if high >= -SAME else f"{lead:+.3f}", lead)
