"""What each preset plays, with whom, on which budgets and by which rule of scoring. `presets.toml` has the values."""

from typing import Any

from pydantic import Field

from spectrum_agents.catalogue import default_settings
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import unknown
from spectrum_experiments.tasks.benchmark import Statistic, Tag
from spectrum_experiments.tasks.preset_file import TABLES
from spectrum_experiments.tasks.scenario import Scenario, built_in


class PresetTask(Arguments):
    steps: int | None = None
    """The budget of its `learners`, and of any that the user adds."""
    learners: tuple[str, ...] = ()
    own_steps: dict[str, int] = Field(default_factory=dict)
    """Learners with a budget of their own."""
    baselines: tuple[str, ...] = ()
    """The only ones that it plays; by default all."""
    episodes: int | None = None
    """How many its built-in agents are scored on, in place of the market's default. Not for one with constraints."""
    planner: str = "optimal"
    """The baseline that is given the model. In a benchmark it shows that the gap can be won, and in the comparison it
    is the paper's algorithm."""
    tags: tuple[Tag, ...] = ()
    other_paper: str = ""
    """A second algorithm of its paper, which unlike the first is not given the model."""


class Entrant(Arguments):
    """A built-in learner that plays every task of a benchmark with one set of settings."""

    learner: str = ""
    """By default, the one that it is named after."""
    options: dict[str, Any] = Field(default_factory=dict)
    budgets: tuple[int, ...] = ()
    """By default, all the benchmark's."""
    about: str = ""


class Preset(Arguments):
    """One with `budgets` is run as a benchmark. Any other gives each task its own learners, with tuned settings."""

    name: str
    aliases: tuple[str, ...] = ()
    about: str = ""
    seeds: int
    tasks: dict[str, PresetTask] = Field(default_factory=dict)
    every_scenario: bool = False
    """Whether it also plays the built-in scenarios that are not among its `tasks`."""

    floor: dict[str, int] = Field(default_factory=dict)
    """Learners of every task, with the steps that they get where it gives none."""
    everywhere: tuple[str, ...] = ()
    """Learners of every task, which get its `steps` up to those of their own settings."""
    guests: dict[str, int] = Field(default_factory=dict)
    """Learners and their steps, on the tasks of the presets in `guests_from`."""
    guests_from: tuple[str, ...] = ()

    title: str = ""
    version: int | None = None
    budgets: tuple[int, ...] = ()
    entrants: dict[str, Entrant] = Field(default_factory=dict)
    ranked_by: Statistic = "mean"
    capped: bool = True
    """Whether no run counts above an optimum's score."""
    papers_apart: bool = True
    """Whether the papers' algorithms are grouped by whether they are given the model, or make one line together."""
    versus_papers: bool = False
    """Whether it is the comparison, whose lines to beat are each task's `planner` and its averaged form."""
    proven: bool = False
    """Whether the published ablations are those of its tags."""

    page: str = ""
    """Where the manual shows its published results. Without one, it is not published, unless it is `closed`."""
    picture: str = ""
    """Where the manual has its picture."""
    closed: bool = False
    """Whether a later version is the current one. Its published results then stay as they are, whatever changes."""

    @property
    def noun(self) -> str:
        """What a message calls one that has `budgets`."""
        return "comparison" if self.versus_papers else "benchmark"

    def scenarios(self) -> list[Scenario]:
        """A benchmark's are without the learners' tuned settings."""
        played = [built_in()[name] for name in (built_in() if self.every_scenario else self.tasks)]
        return [scenario.replace(learners={}) for scenario in played] if self.budgets else played

    def task(self, scenario: Scenario) -> PresetTask | None:
        """None if the scenario is not among its `tasks`."""
        listed = scenario.name in self.tasks and built_in()[scenario.name].env == scenario.env
        return self.tasks[scenario.name] if listed else None


PRESETS = {name: Preset.parse(table | {"name": name}) for name, table in TABLES.items()}
PROVEN = next(preset for preset in PRESETS.values() if preset.proven)
SUPERSEDED = (
    f"This is an earlier version of the benchmark. Version {PROVEN.version} is the current one: --preset {PROVEN.name}"
)


def preset_named(name: str) -> Preset:
    known = {spelling: preset for preset in PRESETS.values() for spelling in (preset.name, *preset.aliases)}
    if name not in known:
        raise unknown("preset", name, known)
    return known[name]


def preset_scenarios(name: str) -> list[Scenario]:
    return preset_named(name).scenarios()


def preset_budgets(scenario: Scenario, name: str) -> dict[str, int]:
    """Steps by learner. A scenario that is not among the preset's tasks borrows them from the first of its env."""
    preset = preset_named(name)
    siblings = (task for other, task in preset.tasks.items() if built_in()[other].env == scenario.env)
    task, budgets = preset.task(scenario) or next(siblings, PresetTask()), dict(preset.floor)
    for learner in preset.everywhere:
        own = (default_settings()[learner] | scenario.learners.get(learner, {}))["steps"]
        budgets[learner] = min(task.steps or own, own)
    if any(PRESETS[host].task(scenario) for host in preset.guests_from):
        budgets |= preset.guests
    return budgets | dict.fromkeys(task.learners, task.steps or 0) | task.own_steps
