"""Scenarios: a name for an env id and its arguments, built in or from a user's TOML file."""

import functools
import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from spectrum_agents.catalogue import LEARNERS
from spectrum_envs import SpectrumError, env_ids
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.market import Market
from spectrum_envs.core.registry import market_type
from spectrum_envs.core.stored import parse_versioned
from spectrum_envs.core.text_files import read_text

MAX_FILE_BYTES = 4 * 2**20

Task = str | os.PathLike[str]
Table = Annotated[dict[str, Any], Field(default_factory=dict)]
LearnerTables = Annotated[dict[str, dict[str, Any]], Field(default_factory=dict)]


class ScenarioFile(Arguments):
    """What a user's file may hold."""

    version: Literal[1] = 1
    env: str
    name: str = ""
    description: str = ""
    arguments: Table
    learners: LearnerTables
    """Settings that override a learner's defaults."""


class FullPreset(Arguments):
    steps: int
    """The budget that every learner gets."""
    learners: tuple[str, ...]


class Scenario(ScenarioFile):
    quick: dict[str, int] | None = None
    """The quick leaderboard's learners and their steps. Without it, that preset skips the scenario."""
    full: FullPreset | None = None
    """Without it, the full leaderboard ranks only the baselines."""

    @functools.cached_property
    def market(self) -> Market:
        arguments = {key: value for key, value in self.arguments.items() if key != "max_episode_steps"}
        return market_type(self.env).parse(arguments)

    @property
    def limit(self) -> int:
        """Steps until an episode is truncated; 0 for never."""
        return self.market.episode_limit(self.arguments.get("max_episode_steps"))

    def portable(self) -> "Scenario":
        """The same scenario with the data of any files it names written into it."""
        complete = self.market.to_json()
        return self.replace(arguments={key: complete.get(key, value) for key, value in self.arguments.items()})

    def same_market(self, other: "Scenario") -> bool:
        return (self.market.canonical, self.limit) == (other.market.canonical, other.limit)


class _MarketFile(Arguments):
    """A built-in file: one env's tuned learner settings and its scenarios."""

    env: str
    learners: LearnerTables
    scenarios: dict[str, dict[str, Any]]


@functools.cache
def _market_files() -> dict[str, _MarketFile]:
    files = sorted(resources.files("spectrum_experiments").joinpath("scenarios").iterdir(), key=str)
    parsed = [_MarketFile.parse(tomllib.loads(f.read_text("utf-8"))) for f in files if f.name.endswith(".toml")]
    return {file.env: file for file in parsed}


@functools.cache
def built_in() -> dict[str, Scenario]:
    return {
        name: _tuned(Scenario.parse({"name": name, "env": file.env} | fields))
        for file in _market_files().values()
        for name, fields in file.scenarios.items()
    }


def resolve(task: "Task | Scenario", arguments: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario that an id, a name or a file stands for, with `arguments` laid over its own."""
    scenario = task if isinstance(task, Scenario) else _find(os.fspath(task))
    scenario = scenario.replace(arguments=scenario.arguments | dict(arguments)) if arguments else scenario
    _ = scenario.limit  # Validates every argument.
    return scenario


def _find(task: str) -> Scenario:
    if task in built_in():
        return built_in()[task]
    for env_id in env_ids():
        if task in (env_id, env_id.partition("/")[2], f"spectrum_envs:{env_id}"):
            return _tuned(Scenario.parse({"name": env_id, "env": env_id}))
    if task.lower().endswith(".toml") or os.path.isfile(task):
        return _read(Path(task))
    raise unknown("scenario", task, [*built_in(), *env_ids()])


def _read(path: Path) -> Scenario:
    try:
        data = tomllib.loads(read_text(path, MAX_FILE_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SpectrumError(f"{path} is not valid TOML: {error}") from None
    file = parse_versioned(path, ScenarioFile, data)
    located = {"name": file.name or path.stem, "arguments": _beside(path.parent, file.arguments)}
    try:
        for name in file.learners.keys() - LEARNERS.keys():
            raise unknown("learner", name, LEARNERS)
        return resolve(_tuned(Scenario.parse(file.to_json() | located)))
    except SpectrumError as error:
        raise SpectrumError(f"{path}: {error}") from None


def _beside(folder: Path, value: Any) -> Any:
    """Make the data files that a scenario file names relative to it."""
    if not isinstance(value, dict):
        return value
    return {
        key: str(folder / item) if key == "csv" and isinstance(item, str) else _beside(folder, item)
        for key, item in value.items()
    }


def _tuned(scenario: Scenario) -> Scenario:
    """Lay the scenario's learner settings over those tuned for its env."""
    tuned = _market_files()[scenario.env].learners if scenario.env in _market_files() else {}
    own = scenario.learners
    return scenario.replace(learners={name: tuned.get(name, {}) | own.get(name, {}) for name in tuned | own})
