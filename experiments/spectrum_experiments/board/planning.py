"""From what was asked for to the jobs that it takes."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.extras import INSTALL_RL, has_rl, require_rl
from spectrum_envs import SpectrumError
from spectrum_experiments.board.algorithms import Entry, algorithm_jobs, budget_for
from spectrum_experiments.board.entrants import entrant_jobs, gathered_jobs, is_pattern
from spectrum_experiments.board.jobs import Job, built_in_jobs
from spectrum_experiments.players.lookup import baselines_of
from spectrum_experiments.tasks.scenario import Scenario, built_in


class Request(NamedTuple):
    preset: str
    scenarios: Sequence[Scenario]
    agents: Sequence[str]
    options: dict[str, Any]
    seeds: range
    steps: int | None
    learners: Sequence[Entry] = ()


def plan(request: Request) -> tuple[list[Job], list[str]]:
    """The jobs, and notes on any that were left out."""
    preset, scenarios, agents, options, seeds, steps, learners = request
    jobs = [job for scenario in scenarios for job in built_in_jobs(scenario, preset, agents, seeds, steps)]
    notes: list[str] = []
    for agent in agents:
        if agent in LEARNERS and LEARNERS[agent].deep:
            require_rl(agent)
        if is_pattern(agent):
            gathered, remarks = gathered_jobs(agent, options, scenarios, seeds)
            jobs, notes = jobs + gathered, notes + remarks
        elif all(job.agent != agent for job in jobs):
            if agent in LEARNERS or any(agent in baselines_of(s) for s in built_in().values()):
                raise _fits_nowhere(agent)
            jobs += entrant_jobs(agent, {} if os.path.isdir(agent) else options, scenarios, seeds[0])
    for entry in learners:
        if entry.reference in LEARNERS and LEARNERS[entry.reference].deep:
            require_rl(entry.reference)
        if entry.name == entry.reference in LEARNERS:  # It takes the place of the preset's own row.
            jobs = [job for job in jobs if job.agent != entry.name]
        if any(job.agent == entry.name for job in jobs):
            raise SpectrumError(f"{entry.name} names both a learner and an agent: enter it once, or rename it")
    budgets = [(s, budget_for(s, preset) if steps is None else steps) for s in scenarios if learners]
    jobs[:0] = [job for entry in learners for s, budget in budgets for job in algorithm_jobs(entry, s, budget, seeds)]
    for entry in learners:
        if all(job.agent != entry.name for job in jobs):
            raise _fits_nowhere(entry.reference)
    if options and not any(job.options for job in jobs if job.kind in ("saved", "code")):
        raise SpectrumError(f"no agent takes {', '.join(options)}: --option is for a zip or code added with --agent")
    built_ins = {job.player for job in jobs if job.kind == "learner"}
    lacking = sorted(name for name in built_ins if LEARNERS[name].deep and not has_rl())
    notes += [f"Left out {', '.join(lacking)}. To add the deep agents, {INSTALL_RL}."] if lacking else []
    return [job for job in jobs if job.agent not in lacking], notes


def _fits_nowhere(name: str) -> SpectrumError:
    return SpectrumError(f"{name} fits none of these scenarios: `spectrum-gym list` shows where it does")
