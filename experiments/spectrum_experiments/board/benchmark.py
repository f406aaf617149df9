"""A benchmark preset: its jobs, and its ranking, in which a user's entrants join the published ones."""

from collections.abc import Callable, Mapping, Sequence

from spectrum_agents.extras import require_rl
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import unknown
from spectrum_experiments.board.entrants import is_pattern
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.joining import joined
from spectrum_experiments.board.planning import Request, plan
from spectrum_experiments.scoring.results import Benchmark, Contender, Ranking, published
from spectrum_experiments.scoring.summary import PAPERS, PLANNERS, contender, counted_scores, summarise
from spectrum_experiments.tasks.benchmark import BUDGETS, EDITIONS, ENTRANTS, NAME, SEEDS, Edition, power, row_name
from spectrum_experiments.tasks.scenario import Scenario


def chosen_tasks(edition: Edition, names: Sequence[str]) -> list[Scenario]:
    for name in names:
        if name not in edition.tasks:
            raise unknown("benchmark task", name, edition.tasks)
    return [scenario for scenario in edition.scenarios() if not names or scenario.name in names]


def budgets_of(request: Request) -> tuple[int, ...]:
    choices = " or ".join(f"--steps {budget} ({power(budget)})" for budget in BUDGETS)
    if request.steps is None and any(map(is_pattern, request.agents)):
        raise SpectrumError(f"say which budget the agents of --agent were trained on: add {choices}")
    if request.steps not in (None, *BUDGETS):
        raise SpectrumError(f"steps={request.steps} is no budget of the benchmark: use {choices}")
    return BUDGETS if request.steps is None else (request.steps,)


def plan_benchmark(request: Request) -> tuple[list[Job], list[str]]:
    """Only the request's own agents and learners if it has any, and else all that is published."""
    jobs: dict[tuple[str, str, int], Job] = {}
    notes, own = [], _joins_published(request)
    if not own:
        require_rl("the benchmark's deep entrants")
    for budget in reversed(budgets_of(request)):
        agents = request.agents if own else [name for name, budgets in ENTRANTS.items() if budget in budgets]
        planned, remarks = plan(request._replace(preset="baselines", agents=agents, steps=budget))
        notes += remarks
        for job in planned:
            trained = job.kind in ("learner", "algorithm") or is_pattern(job.agent)
            if not own or job.kind != "baseline":
                job = job.replace(budget=budget * trained, every_lane=True)
                jobs[job.row, job.scenario.name, job.training_seed] = job
    return list(jobs.values()), list(dict.fromkeys(notes))


def rank_benchmark(
    request: Request, jobs: Sequence[Job], rankings: Mapping[str, Ranking]
) -> tuple[dict[str, Ranking], Benchmark]:
    """The tables of the tasks, and one ranking for each budget."""
    edition, budgets = EDITIONS[request.preset], budgets_of(request)
    tasks = [scenario.name for scenario in request.scenarios]
    entrants = {(job.agent, job.budget): len(request.seeds) for job in jobs if job.budget}
    if _joins_published(request):
        theirs = [(name, budget) for name, own in ENTRANTS.items() for budget in own if budget in budgets]
        entrants = dict.fromkeys(theirs, SEEDS) | entrants
        stored = {task: _at(published(request.preset).scenarios[task], budgets) for task in tasks}
        rankings = stored | {task: joined(stored[task], new.rows, new) for task, new in rankings.items()}
    rankings = {task: rankings[task] for task in tasks}

    def enter(name: str, row_on: Callable[[str], str], runs: int, line: bool = False) -> Contender:
        return contender(name, [rankings[task].row(row_on(task)) for task in tasks], runs, line, edition.capped)

    def entrant(name: str, budget: int) -> Contender:
        return enter(name, lambda task: row_name(name, budget), entrants[name, budget])

    lines = [enter(PAPERS, lambda task: rankings[task].paper_agent, 1, line=True)] * (not edition.papers_apart)
    lines.append(enter(PLANNERS, lambda task: edition.tasks[task].planner, 1, line=True))
    tags: dict[str, tuple[str, ...]] = {task: edition.tasks[task].tags for task in tasks}
    return rankings, Benchmark(
        name=NAME,
        version=edition.version,
        whole=tasks == list(edition.tasks) and request.seeds == range(SEEDS),
        tags=tags,
        summaries=tuple(
            summarise(b, [*(entrant(*k) for k in entrants if k[1] == b), *lines], tags, edition.ranked_by)
            for b in budgets
        ),
        ranked_by=edition.ranked_by,
        papers=_papers(edition, rankings) if edition.papers_apart else {},
    )


def benchmark_notes(request: Request, found: Benchmark, ran: Sequence[Job]) -> list[str]:
    notes = []
    if _joins_published(request):
        entered = [*request.agents, *(entry.name for entry in request.learners)]
        names = ", ".join(name for name in entered if any(job.agent == name for job in ran))
        rows = f"Only {names} ran here. The other rows" if names else "All rows"
        notes.append(f"{rows} are the published ones, of {published(request.preset).date}.")
    if not found.whole:
        notes.append(
            f"These are not scores of the benchmark, which is all {len(EDITIONS[request.preset].tasks)} tasks with "
            f"seeds 0 to {SEEDS - 1}: leave out --scenario, --seed and --seeds."
        )
    return notes


def _joins_published(request: Request) -> bool:
    return bool(request.agents or request.learners)


def _at(ranking: Ranking, budgets: Sequence[int]) -> Ranking:
    return ranking.model_copy(update={"rows": tuple(row for row in ranking.rows if row.budget in (0, *budgets))})


def _papers(edition: Edition, rankings: Mapping[str, Ranking]) -> dict[str, dict[str, float]]:
    groups: dict[str, dict[str, float]] = {}
    for task, ranking in rankings.items():
        for row in map(ranking.row, filter(None, (ranking.paper_agent, edition.tasks[task].other_paper))):
            group = groups.setdefault("given the model" if row.informed else "must learn", {})
            group[task] = float(counted_scores(row).mean())
    return dict(sorted(groups.items()))
