"""A job scores one agent on one scenario, with one training seed. This module plans them."""

import functools
import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from spectrum_agents.catalogue import LEARNERS
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs.core import registry
from spectrum_envs.core.arguments import Arguments
from spectrum_experiments.board.code import Reach, unchanged
from spectrum_experiments.board.machine import versions
from spectrum_experiments.players.lookup import playable_baselines
from spectrum_experiments.players.training import fitting_learners, settings_for
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.tasks.benchmark import row_name
from spectrum_experiments.tasks.origin import Origin
from spectrum_experiments.tasks.presets import PresetTask, preset_budgets, preset_named
from spectrum_experiments.tasks.scenario import Scenario, built_in

Kind = Literal["baseline", "learner", "saved", "code", "algorithm"]


class Job(Arguments):
    scenario: Scenario
    agent: str
    kind: Kind
    """The user's own agents are `saved`, for a folder or zip, or `code`. An `algorithm` of theirs is trained."""
    options: dict[str, Any]
    training_seed: int
    seed: int
    """Picks the scoring lanes, which all agents and training seeds share."""
    contents: str = ""
    """A digest of a saved agent's files, or of an algorithm's code."""
    source: str = ""
    """The path, reference or built-in learner to load, where that is not `agent`, which names the row."""
    pickled: str = ""
    """An algorithm that has no reference."""
    folders: tuple[str, ...] = ()
    """Where an algorithm's modules are imported from."""
    error: str = ""
    """Why it fails without being run."""
    budget: int = 0
    """The benchmark's budget that it trains on."""
    every_lane: bool = False
    """Whether even a slow agent plays all the lanes, as the published rows that it joins did."""
    keep: bool = False
    """Whether the trained agent is saved."""
    libraries: tuple[str, ...] = ()
    """Those that the user's code will import, and that a worker may import ahead."""
    believed: Scenario | None = None
    """What the agent is made for or trained on, if that is not the `scenario` that it is scored on."""
    episodes: int | None = None
    only_score: bool = False
    """Whether it goes without a learning curve and a map of its losses."""
    where: str = ""
    """Tells apart the labels of jobs whose scenarios have one name."""

    @property
    def trains(self) -> bool:
        return self.kind in ("learner", "algorithm")

    @property
    def player(self) -> str:
        """The built-in learner or baseline, or the user's file, whatever its row is named."""
        return self.source or self.agent

    @property
    def row(self) -> str:
        return row_name(self.agent, self.budget)

    @property
    def label(self) -> str:
        seed = f", seed {self.training_seed}" if self.trains or (self.source and self.kind != "baseline") else ""
        return f"{self.row} on {self.scenario.name} {self.where}".rstrip() + seed

    def request(self) -> dict[str, Any]:
        """What a worker is sent."""
        origin = Origin.of(self.scenario.env)
        return self.to_json() | {"origin": origin and origin.to_json()}

    def is_current(self, outcome: Outcome) -> bool:
        """Whether the user's modules that a saved run loaded are as they were, those with computed names too."""
        origin = Origin.of(self.scenario.env) if outcome.sources else None
        homes = [os.path.dirname(self.player)] if self.kind == "saved" else []
        return unchanged(outcome.sources, [*self.folders, *homes, *(origin.folders if origin else ())])

    def key(self) -> str:
        """A digest of everything that the outcome depends on, our own source included."""
        market = self.scenario.market
        modules = [type(market).__module__, type(suite_for(market)).__module__, "spectrum_experiments.board.worker"]
        entry = registry.MARKETS[self.scenario.env]
        modules += [registry.path_of(target).partition(":")[0] for target in (entry.market, entry.suite) if target]
        modules += [name for learner in LEARNERS.values() for name in learner.modules(self.scenario.env)]
        own = self.model_dump(exclude={"scenario", "pickled", "folders", "keep", "libraries", "where"})
        facts = [own, self.scenario.arguments, market.to_json(), self.scenario.max_episode_steps]
        if self.kind == "algorithm":  # It is told the name, and may return a learner of ours.
            facts += [self.scenario.name, [settings_for(self.scenario, name, {}) for name in LEARNERS]]
        if origin := Origin.of(self.scenario.env):
            facts.append(origin.model_dump(exclude={"folders"}))
        libraries = ["numpy", "scipy", "numba"]
        if self.kind == "baseline":
            facts.append(self.scenario.tuned)
        learner = self.player if self.kind == "learner" else ""
        if learner:
            facts.append(settings_for(self.scenario, learner, self.options))
        if self.kind in ("saved", "algorithm") or (learner and LEARNERS[learner].deep):
            libraries += ["torch", "stable-baselines3", "sb3-contrib"]
        text = json.dumps([market.env_id, facts, versions(libraries)], sort_keys=True)
        code = Reach().add_modules(modules).digest() if origin else _our_digest(*modules)
        return hashlib.sha256(text.encode() + code).hexdigest()[:24]


@functools.cache
def _our_digest(*modules: str) -> bytes:
    return Reach().add_modules(modules).digest()


def built_in_jobs(
    scenario: Scenario, preset: str, named: Sequence[str], seeds: range, steps: int | None
) -> Iterator[Job]:
    """The preset's learners and baselines, and any in `named`, where they fit. Long jobs come first."""
    budgets, task = preset_budgets(scenario, preset), preset_named(preset).task(scenario)
    jobs: list[Job] = []
    for name in fitting_learners(scenario):
        if name in budgets or name in named:
            # A learner that the user adds gets the same budget as the rest, where the rest share one.
            budget = budgets.get(name, task.steps if task else None) if steps is None else steps
            jobs += learner_jobs(scenario, name, {} if budget is None else {"steps": budget}, seeds, name)
    unchanged_task = task if task and scenario.same_market(built_in()[scenario.name]) else PresetTask()
    for name in playable_baselines(scenario):
        if not unchanged_task.baselines or name in (*unchanged_task.baselines, *named):
            jobs.append(
                Job(scenario=scenario, agent=name, kind="baseline", options={}, training_seed=seeds[0], seed=seeds[0])
            )
    for job in jobs:
        yield job.model_copy(update={"episodes": unchanged_task.episodes})


def learner_jobs(scenario: Scenario, learner: str, options: dict[str, Any], seeds: range, row: str) -> Iterator[Job]:
    """A built-in learner's jobs, one for each training seed that it needs."""
    once = LEARNERS[learner].learns_while_scored(settings_for(scenario, learner, options))
    job = Job(scenario=scenario, agent=row, kind="learner", options=options, training_seed=seeds[0], seed=seeds[0])
    for seed in seeds[:1] if once else seeds:
        yield job.model_copy(update={"training_seed": seed, "source": "" if row == learner else learner})
