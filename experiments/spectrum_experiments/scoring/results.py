"""The format of `results.json`. docs/scores.md explains each figure."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field

from spectrum_baselines.core.suite import ReferenceKind
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.io.stored import read_record
from spectrum_experiments.scoring.curves import Points, UseCurves
from spectrum_experiments.scoring.intervals import SAME, Interval
from spectrum_experiments.scoring.learning_cost import LearningCost
from spectrum_experiments.scoring.limits import Use, tightest_of, tightest_use
from spectrum_experiments.scoring.losses.loss_map import LossMap
from spectrum_experiments.scoring.measurement import PolicyCurve
from spectrum_experiments.tasks.benchmark import Statistic, row_name
from spectrum_experiments.tasks.presets import PRESETS
from spectrum_experiments.tasks.scenario import Scenario

RESULTS = "results.json"
PUBLISHED = Path(__file__).with_name("published")

Unranked = Literal["infeasible", "limits undecided", "too little evidence", "can know the hidden model"]

BOUNDING_KINDS = ("exact", "bound")
"""The kinds of reference that no feasible policy can beat."""

_ADDED = {
    3: {
        "results": {"entered", "comparisons"},
        "row": {"known_ahead", "bounded", "budget", "score_curve", "score_curve_band", "losses"},
        "overall": {"informed"},
        "contender": {"informed"},
    },
    4: {
        "row": {"carried_from"},
        "benchmark": {"ranked_by", "papers"},
        "contender": {"mean", "mean_ci", "worst_task", "worst_score"},
    },
    5: {"row": {"worst_use"}},
    6: {"row": {*LearningCost.model_fields, "use_curves", "episode_score"}},
}
"""By version, the fields that it added to each part."""


class Row(Arguments):
    """One agent on one scenario. A failed row has an `error` and no figures."""

    agent: str
    budget: int = 0
    """In a benchmark, the steps that it was allowed; 0 elsewhere, and for an agent that is not trained."""
    error: str | None = None
    rank: int | None = None
    tied: bool = False
    """Whether another row has the same score, and so the same rank."""
    close: bool = False
    """Whether its lead over the next row is within the noise."""
    unranked: Unranked | None = None
    """Why a row with figures has no rank."""
    informed: bool = False
    known_ahead: bool = False
    """Whether it is `informed` only because what the task hides is the same in every episode, and so can be learned."""
    bounded: bool = False
    """Whether the reference is an optimum or an upper bound, so that no true score is above 1."""
    outside: bool = False
    """Whether it was given already made, and not trained here."""
    metered: bool = True
    """False if it may have trained on steps that were not counted here."""
    feasible: bool = False
    undecided: bool = False
    """Not feasible, though no breach was shown either."""
    score: float | None = None
    score_ci: Interval | None = None
    lane_error: float = 0.0
    """The standard error of the score that comes from the lanes alone."""
    value: float | None = None
    ci: Interval | None = None
    exact: float | None = None
    exact_score: float | None = None
    worst_tenth: float | None = None
    """On a fleet, the mean score of the tenth of its cells that scored lowest, averaged over training seeds."""
    episode_score: float | None = None
    """As in `explain`, averaged over training seeds. Only on a task that hides something."""
    difference: float | None = None
    """In score, from the paper's algorithm on the same lanes."""
    difference_ci: Interval | None = None
    seed_scores: tuple[float, ...] = ()
    """One a training seed, exact where possible."""
    seed_feasible: tuple[bool, ...] = ()
    metrics: dict[str, float] | None = None
    """Means over the training seeds."""
    worst_use: dict[str, float] | None = None
    """For each limit, the metric in the seed and cell that came nearest to it or went furthest past it; exact where
    possible. None for several seeds that were run before version 5, which kept only their mean."""
    limits: dict[str, float] | None = None
    """Those of the same seeds and cells as `worst_use`, and without it those of the first seed."""
    episodes: int = 0
    steps: int = 0
    seconds: float = 0.0
    """Processor time to train one seed."""
    curve: tuple[tuple[int, float], ...] = ()
    """A built-in learner's reward while it trains and explores, in the objective's unit, averaged over seeds."""
    curve_band: tuple[Interval, ...] = ()
    """At each point of the curve, the lowest and the highest seed."""
    score_curve: tuple[tuple[int, float], ...] = ()
    """The learning curve: steps, and the score of the policy as it would be returned then, averaged over seeds."""
    score_curve_band: tuple[Interval, ...] = ()
    use_curves: UseCurves = Field(default_factory=dict)
    """At the same steps, each constraint's use and limit in the seed that came nearest to it or furthest past it."""
    training_score: float | None = None
    training_costs: dict[str, float] = Field(default_factory=dict)
    training_uses: dict[str, tuple[float, float]] = Field(default_factory=dict)
    regret_curve: Points = ()
    cost_curves: dict[str, Points] = Field(default_factory=dict)
    """These five are as from `train`, averaged over seeds."""
    policy: PolicyCurve | None = None
    """That of the median seed."""
    losses: LossMap | None = None
    """Where the median seed loses, as `explain` draws it. Only for the user's agents and the best built-in learner."""
    notes: tuple[str, ...] = ()
    carried_from: str = ""
    """If it was taken from published results and not run, the version of spectrum-gym that ran it."""

    @property
    def entrant(self) -> str:
        """The agent's own name, which is the same at every budget."""
        return self.agent.removesuffix(row_name("", self.budget))

    @property
    def standing(self) -> float:
        """What the row is ranked by: the best estimate of its score, or of its value if it has none."""
        return next((x for x in (self.exact_score, self.score, self.exact, self.value) if x is not None), 0.0)

    @property
    def given_model(self) -> bool:
        """Whether it was told what a learner has to find out. Such an agent has no overall rank."""
        return self.informed and not self.known_ahead

    @property
    def tightest(self) -> Use | None:
        """Of the limits in `worst_use`, the one with the largest share used."""
        return tightest_use(self.worst_use or {}, self.limits or {})

    @property
    def tightest_in_training(self) -> Use | None:
        """The same of `training_uses`."""
        return tightest_of(self.training_uses)

    @property
    def above_reference(self) -> bool:
        """Whether its score is one that no feasible policy truly has."""
        return self.bounded and self.standing > 1 + SAME


class Ranking(Arguments):
    env: str
    description: str
    arguments: dict[str, Any]
    unit: str
    reference: float | None
    kind: ReferenceKind | None
    paper_agent: str
    rows: tuple[Row, ...]

    def row(self, name: str) -> Row:
        """A failed row if the table has none of that name."""
        return next((row for row in self.rows if row.agent == name), Row(agent=name, error="it does not fit"))

    def is_of(self, scenario: Scenario) -> bool:
        """Whether it was played on the same market, under whatever name."""
        return self.env == scenario.env and scenario.same_market(
            Scenario.parse(self.model_dump(include={"env", "arguments"}))
        )


class Overall(Arguments):
    """A `Contender` in brief, as every version of the format has it."""

    agent: str
    scenarios: tuple[str, ...]
    iqm: float
    ci: Interval | None
    """None for an agent that was trained once and scored exactly: nothing shows how another run would do."""
    paper_iqm: float | None
    """That of the papers' algorithms on the same scenarios."""
    metered: bool = True
    informed: bool = False
    """Whether it was given the model on any of them."""


class Contender(Arguments):
    """One agent over all the tasks of a ranking."""

    name: str
    line: bool
    """A line to beat, such as the papers' algorithms, and no entrant."""
    metered: bool
    informed: bool = False
    """Whether it was given the model on any task."""
    rows: tuple[str, ...]
    """The name of its row in each task's table."""
    scores: tuple[tuple[float, ...], ...]
    """Runs by tasks, as they count: 0 for a run that failed, was not feasible or scored below 0."""
    errors: tuple[float, ...]
    """By task, the standard error that comes from the lanes."""
    lost_runs: int
    """How many failed or were not feasible."""
    rank: int | None = None
    iqm: float = 0.0
    ci: Interval | None = None
    """That of `iqm`."""
    mean: float = 0.0
    mean_ci: Interval | None = None
    worst_task: str = ""
    worst_score: float = 0.0
    """Its lowest mean over the runs on one task."""
    gap: float = 1.0
    """The mean distance to a score of 1."""
    beats: dict[str, float] = Field(default_factory=dict)
    """By rival, the chance that one of its runs beats one of the rival's."""
    by_tag: dict[str, float] = Field(default_factory=dict)

    def score(self, by: Statistic) -> tuple[float, Interval | None]:
        return (self.mean, self.mean_ci) if by == "mean" else (self.iqm, self.ci)

    def in_brief(self, name: str, scenarios: Iterable[str], papers: "Contender | None") -> Overall:
        """`papers` is the papers' algorithms on the same scenarios."""
        return Overall(
            agent=name,
            scenarios=tuple(scenarios),
            iqm=self.iqm,
            ci=self.ci,
            paper_iqm=papers.iqm if papers else None,
            metered=self.metered,
            informed=self.informed,
        )


class Summary(Arguments):
    steps: int | None
    contenders: tuple[Contender, ...]


class Benchmark(Arguments):
    name: str
    version: int | None
    whole: bool
    """Whether it has all the benchmark's tasks and seeds."""
    tags: dict[str, tuple[str, ...]]
    """By task, in the order of the scores, what it tests."""
    summaries: tuple[Summary, ...]
    """One a budget."""
    ranked_by: Statistic = "iqm"
    papers: dict[str, dict[str, float]] = Field(default_factory=dict)
    """The scores by task of the papers' algorithms that are "given the model", and of those that "must learn"."""


class Difference(Arguments):
    difference: float
    """In score: the agent's less the other's."""
    ci: Interval | None
    """None between two single runs that were scored exactly: nothing shows how other runs would do."""
    feasible: bool
    """Whether every run of both kept the constraints."""


class Comparison(Arguments):
    """Two of the agents that the user entered, paired by training seed and by episode."""

    agent: str
    other: str
    budget: int
    by_task: dict[str, Difference]
    """The tasks on which both have a score."""
    overall: Difference
    """The mean over those tasks, where a run that is not feasible or scores below 0 counts as 0."""


class Results(Arguments):
    format: Literal["spectrum-gym-results"] = "spectrum-gym-results"
    version: Literal[1, 2, 3, 4, 5, 6] = 6
    command: str
    preset: str
    digest: str
    """Identifies the set of jobs."""
    date: str
    seed: int
    training_seeds: tuple[int, ...]
    """Those that some learner was trained with; just `seed` if none was."""
    versions: dict[str, str]
    hardware: str
    seconds: float
    """Processor time of all jobs, resumed ones included."""
    notes: tuple[str, ...]
    scenarios: dict[str, Ranking]
    overall: tuple[Overall, ...]
    failed: int
    benchmark: Benchmark | None = None
    entered: tuple[str, ...] = ()
    """The agents and learners that the user added to the preset's own."""
    comparisons: tuple[Comparison, ...] = ()

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """The rows of an earlier version are given the fields that came later."""
        results = super().parse(values)
        return results if results.version >= 5 else results.model_copy(update={"scenarios": _migrated(results)})

    def to_json(self) -> dict[str, Any]:
        """Results of an earlier version stay as they were written, without the fields that came later."""

        def later(part: str) -> dict[str, Any]:
            added = [fields.get(part, ()) for version, fields in _ADDED.items() if version > self.version]
            return dict.fromkeys(itertools.chain(*added), True)

        contenders = {"__all__": {"contenders": {"__all__": later("contender")}}}
        left_out = later("results") | {
            "scenarios": {"__all__": {"rows": {"__all__": later("row")}}},
            "overall": {"__all__": later("overall")},
            "benchmark": later("benchmark") | {"summaries": contenders},
        }
        return self.model_dump(mode="json", exclude=left_out, exclude_unset=self.version == 1)


def _migrated(results: Results) -> dict[str, Ranking]:
    """Earlier versions kept these facts in a row's other fields, in its table and in the benchmark's rankings."""
    summaries = results.benchmark.summaries if results.benchmark else ()
    budgets = {name: s.steps or 0 for s in summaries for one in s.contenders if not one.line for name in one.rows}

    def filled(row: Row, ranking: Ranking) -> Row:
        fields: dict[str, Any] = {}
        if results.version < 3:
            fields["budget"] = budgets.get(row.agent, 0)
            fields["known_ahead"] = any(note.startswith("Counted as given the model") for note in row.notes)
            fields["bounded"] = row.score is not None and ranking.kind in BOUNDING_KINDS
        if row.metrics is not None and len(row.seed_feasible) == 1:
            fields["worst_use"] = {name: row.metrics[name] for name in row.limits or ()}
        return row.model_copy(update=fields)

    return {
        name: ranking.model_copy(update={"rows": tuple(filled(row, ranking) for row in ranking.rows)})
        for name, ranking in results.scenarios.items()
    }


def published_names(folder: Path = PUBLISHED) -> list[str]:
    """The presets that have results in `folder`."""
    return [name for name in PRESETS if (folder / f"{name}.json").exists()]


@functools.cache
def published(preset: str = "full") -> Results:
    """The results that ship with the package."""
    known = {spelling: name for name in published_names() for spelling in (name, *PRESETS[name].aliases)}
    if preset not in known:
        raise unknown("published preset", preset, known)
    return read_record(PUBLISHED / f"{known[preset]}.json", Results)
