"""A benchmark preset: its jobs, and its ranking, in which a user's entrants join the published ones."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from spectrum_agents.extras import require_rl
from spectrum_baselines.core.regimes.suite import AVERAGED
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import unknown
from spectrum_experiments.board.entrants import is_pattern
from spectrum_experiments.board.jobs import Job, learner_jobs
from spectrum_experiments.board.joining import joined
from spectrum_experiments.board.planning import Request, plan
from spectrum_experiments.players.training import settings_for, training_market
from spectrum_experiments.scoring.results import Benchmark, Contender, Ranking, published
from spectrum_experiments.scoring.summary import (
    PAPERS,
    PLANNERS,
    TOLD_AVERAGES,
    TOLD_TRUTH,
    contender,
    counted_scores,
    summarise,
)
from spectrum_experiments.tasks.benchmark import power, row_name
from spectrum_experiments.tasks.presets import Preset, preset_named
from spectrum_experiments.tasks.scenario import Scenario


def chosen_tasks(preset: Preset, names: Sequence[str]) -> list[Scenario]:
    for name in names:
        if name not in preset.tasks:
            raise unknown(f"{preset.noun} task", name, preset.tasks)
    return [scenario for scenario in preset.scenarios() if scenario.name in names]


def budgets_of(request: Request) -> tuple[int, ...]:
    preset = preset_named(request.preset)
    choices = " or ".join(f"--steps {budget} ({power(budget)})" for budget in preset.budgets)
    if request.steps is None and any(map(is_pattern, request.agents)):
        raise SpectrumError(f"say which budget the agents of --agent were trained on: add {choices}")
    if request.steps not in (None, *preset.budgets):
        raise SpectrumError(f"steps={request.steps} is no budget of the {preset.noun}: use {choices}")
    return preset.budgets if request.steps is None else (request.steps,)


def plan_benchmark(request: Request) -> tuple[list[Job], list[str]]:
    """Only the request's own agents and learners if it has any, and else all that is published."""
    jobs: dict[tuple[str, str, int], Job] = {}
    notes, own = [], _joins_published(request)
    if own:
        published(request.preset)  # If there is nothing to join, that is said before anything is trained.
    else:
        require_rl(f"the {preset_named(request.preset).noun}'s deep learners")
    for budget in reversed(budgets_of(request)):
        planned, remarks = plan(request._replace(preset="baselines", steps=budget))
        notes += remarks
        for job in planned if own else [*_entrant_jobs(request, budget), *planned]:
            trained = job.kind in ("learner", "algorithm") or is_pattern(job.agent)
            if not own or job.kind != "baseline":
                job = job.replace(budget=budget * trained, every_lane=True)
                jobs[job.row, job.scenario.name, job.training_seed] = job
    return list(jobs.values()), list(dict.fromkeys(notes))


def _entrant_jobs(request: Request, budget: int) -> Iterator[Job]:
    entrants = preset_named(request.preset).entrants
    for scenario in request.scenarios:
        for name, entrant in entrants.items():
            learner, options = entrant.learner or name, entrant.options | {"steps": budget}
            fits = training_market(scenario, learner, settings_for(scenario, learner, options)) is not None
            if fits and (budget in entrant.budgets or not entrant.budgets):
                yield from learner_jobs(scenario, learner, options, request.seeds, name)


def rank_benchmark(
    request: Request, jobs: Sequence[Job], rankings: Mapping[str, Ranking]
) -> tuple[dict[str, Ranking], Benchmark]:
    """The tables of the tasks, and one ranking for each budget."""
    preset, budgets = preset_named(request.preset), budgets_of(request)
    tasks = [scenario.name for scenario in request.scenarios]
    entrants = {(job.agent, job.budget): len(request.seeds) for job in jobs if job.budget}
    if _joins_published(request):
        stored = {task: _at(published(request.preset).scenarios[task], budgets) for task in tasks}
        # An entrant of the preset that is not published yet has no rows, and so takes no part.
        present = {(row.entrant, row.budget) for table in stored.values() for row in table.rows}
        theirs = [(name, budget) for name in preset.entrants for budget in budgets if (name, budget) in present]
        entrants = dict.fromkeys(theirs, preset.seeds) | entrants
        rankings = stored | {task: joined(stored[task], new.rows, new) for task, new in rankings.items()}
    rankings = {task: rankings[task] for task in tasks}

    def enter(name: str, row_on: Callable[[str], str], runs: int, line: bool = False) -> Contender:
        return contender(name, [rankings[task].row(row_on(task)) for task in tasks], runs, line, preset.capped)

    def entrant(name: str, budget: int) -> Contender:
        return enter(name, lambda task: row_name(name, budget), entrants[name, budget])

    lines = [enter(name, rows.__getitem__, 1, line=True) for name, rows in _lines(preset, rankings).items()]
    tags: dict[str, tuple[str, ...]] = {task: preset.tasks[task].tags for task in tasks}
    return rankings, Benchmark(
        name=preset.title,
        version=preset.version,
        whole=tasks == list(preset.tasks) and request.seeds == range(preset.seeds),
        tags=tags,
        summaries=tuple(
            summarise(b, [*(entrant(*k) for k in entrants if k[1] == b), *lines], tags, preset.ranked_by)
            for b in budgets
        ),
        ranked_by=preset.ranked_by,
        papers=_papers(preset, rankings) if preset.papers_apart else {},
    )


def _lines(preset: Preset, rankings: Mapping[str, Ranking]) -> dict[str, dict[str, str]]:
    """For each line to beat, the baseline that stands for it on each task."""
    planners = {task: preset.tasks[task].planner for task in rankings}
    if preset.versus_papers:
        averaged = {task: name + AVERAGED for task, name in planners.items() if "bursts" in preset.tasks[task].tags}
        return {TOLD_TRUTH: planners, TOLD_AVERAGES: planners | averaged}
    if preset.papers_apart:
        return {PLANNERS: planners}
    return {PAPERS: {task: ranking.paper_agent for task, ranking in rankings.items()}, PLANNERS: planners}


def benchmark_notes(request: Request, found: Benchmark, ran: Sequence[Job]) -> list[str]:
    notes, preset = [], preset_named(request.preset)
    if _joins_published(request):
        entered = [*request.agents, *(entry.name for entry in request.learners)]
        names = ", ".join(name for name in entered if any(job.agent == name for job in ran))
        rows = f"Only {names} ran here. The other rows" if names else "All rows"
        notes.append(f"{rows} are the published ones, of {published(request.preset).date}.")
    if not found.whole:
        notes.append(
            f"These are not scores of the {preset.noun}, which is all {len(preset.tasks)} tasks with "
            f"seeds 0 to {preset.seeds - 1}: leave out --scenario, --seed and --seeds."
        )
    return notes


def _joins_published(request: Request) -> bool:
    return bool(request.agents or request.learners)


def _at(ranking: Ranking, budgets: Sequence[int]) -> Ranking:
    return ranking.model_copy(update={"rows": tuple(row for row in ranking.rows if row.budget in (0, *budgets))})


def _papers(preset: Preset, rankings: Mapping[str, Ranking]) -> dict[str, dict[str, float]]:
    groups: dict[str, dict[str, float]] = {}
    for task, ranking in rankings.items():
        for row in map(ranking.row, filter(None, (ranking.paper_agent, preset.tasks[task].other_paper))):
            group = groups.setdefault("given the model" if row.informed else "must learn", {})
            group[task] = float(counted_scores(row).mean())
    return dict(sorted(groups.items()))
