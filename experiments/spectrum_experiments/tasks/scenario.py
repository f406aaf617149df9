"""Scenarios as they are run: a registered id or a user's TOML file, with its tuned settings."""

import functools
import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from spectrum_agents.catalogue import LEARNERS
from spectrum_envs import SpectrumError
from spectrum_envs.core import registry
from spectrum_envs.core.arguments import Arguments, names_file
from spectrum_envs.core.errors import shown, unknown
from spectrum_envs.core.io.stored import parse_versioned
from spectrum_envs.core.io.text_files import read_text
from spectrum_envs.core.market import FAMILIES, FLEET, REGIMES, Market, gathered, market_type
from spectrum_envs.fleets import cells
from spectrum_envs.regimes import arguments as regimes
from spectrum_experiments.tasks.user_modules import import_source

MAX_FILE_BYTES = 4 * 2**20
_FORMS = {FLEET: cells.FORMS, REGIMES: regimes.FORMS}
_SPLITS = ("train", "validation", "test")

Task = str | os.PathLike[str]
Keywords = Annotated[dict[str, Any], Field(default_factory=dict)]
SettingsByName = Annotated[dict[str, dict[str, Any]], Field(default_factory=dict)]


class ScenarioFile(Arguments):
    """What a user's file may hold."""

    version: Literal[1] = 1
    env: str
    name: str = ""
    description: str = ""
    arguments: Keywords
    learners: SettingsByName
    """Settings that override a learner's defaults."""


class Scenario(ScenarioFile):
    tuned: dict[str, Any] | None = None
    """The options of the paper's algorithm that did best here. They make the baseline `NAME-tuned`."""

    @functools.cached_property
    def market(self) -> Market:
        arguments = {key: value for key, value in self.arguments.items() if key != "max_episode_steps"}
        return market_type(self.env).parse(arguments)

    @property
    def max_episode_steps(self) -> int:
        """The time limit in steps; 0 for none."""
        return self.market.episode_limit(self.arguments.get("max_episode_steps"))

    @property
    def truncated_after(self) -> int:
        """The steps after which an episode is truncated, by the time limit or by the market itself; 0 for never."""
        limit, ending = self.max_episode_steps, self.market.own_ending()
        if ending is None or 0 < limit < ending.steps:
            return limit
        return ending.steps if ending.truncated else 0

    def portable(self) -> "Scenario":
        """The same scenario with the data of any files it names written into it."""
        complete = self.market.to_json()
        return self.replace(arguments={key: complete.get(key, value) for key, value in self.arguments.items()})

    def same_market(self, other: "Scenario") -> bool:
        return (self.market.canonical, self.max_episode_steps) == (other.market.canonical, other.max_episode_steps)


class _MarketFile(Arguments):
    """A built-in file: one env's tuned settings, and by scenario name any settings of its own."""

    env: str
    learners: SettingsByName
    scenarios: SettingsByName


@functools.cache
def _market_files() -> dict[str, _MarketFile]:
    files = sorted(resources.files("spectrum_experiments.tasks").joinpath("settings").iterdir(), key=str)
    parsed = [_MarketFile.parse(tomllib.loads(f.read_text("utf-8"))) for f in files if f.name.endswith(".toml")]
    return {file.env: file for file in parsed}


@functools.cache
def built_in() -> dict[str, Scenario]:
    scenarios = [_registered(env_id) for env_id in registry.SCENARIOS if env_id in registry.BUILT_IN]
    return {scenario.name: scenario for scenario in scenarios}


def registered() -> dict[str, Scenario]:
    """The built-in scenarios, then those from outside. A market from outside with none stands for itself."""
    covered = {entry.env for entry in registry.SCENARIOS.values()}
    ids = [*registry.SCENARIOS, *(env_id for env_id in registry.MARKETS if env_id not in covered)]
    outside = [_registered(env_id) for env_id in ids if env_id not in registry.BUILT_IN]
    return built_in() | {scenario.name: scenario for scenario in outside}


def resolve(task: "Task | Scenario", arguments: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario that an id, a name or a file stands for, with `arguments` laid over its own."""
    if not isinstance(task, Scenario | str | os.PathLike):
        raise SpectrumError(
            f"task={shown(task)} is not valid: pass a scenario's name or file, or an env id and arguments"
        )
    scenario = task if isinstance(task, Scenario) else _find(os.fspath(task))
    merged = _laid_over(scenario.arguments, arguments or {})
    scenario = scenario.replace(arguments=merged) if arguments or merged != scenario.arguments else scenario
    _ = scenario.max_episode_steps  # Validates every argument.
    return scenario


def _laid_over(own: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A fleet or regimes with no members of their own change those beneath. Commands choose the split themselves."""
    merged = {**own, **given}
    for keyword, forms in _FORMS.items():
        under, over = own.get(keyword), given.get(keyword)
        if isinstance(under, dict) and isinstance(over, dict) and not over.keys() & set(forms):
            merged[keyword] = under | over
        family = gathered(merged, keyword)
        if isinstance(family, dict):
            if keyword == FLEET and family.get("split") == "validation":
                family = family | {"score_on": "validation"}
            family = {key: value for key, value in family.items() if key != "split" or value not in _SPLITS}
            merged = {key: value for key, value in merged.items() if not key.startswith(f"{keyword}.")}
            merged[keyword] = family
    return merged


def _find(task: str) -> Scenario:
    if env_id := _id_of(task):
        return _registered(env_id)
    if task.lower().endswith(".toml") or os.path.isfile(task):
        return _read(Path(task))
    return _named("scenario", task, Path())


def _named(kind: str, task: str, folder: Path) -> Scenario:
    """`task` is an id or a short name, perhaps after the module that registers it, as in `my_pkg:toy-busy`."""
    source, _, name = task.rpartition(":")
    if source:
        import_source(source, folder)
    if env_id := _id_of(name, outside_first=source not in ("", "spectrum_envs")):
        return _registered(env_id)
    ids = [*registry.MARKETS, *registry.SCENARIOS]
    if not source and "/" in name and name.partition("/")[0].lower() not in {i.partition("/")[0].lower() for i in ids}:
        raise SpectrumError(f"unknown {kind} {shown(name)}: put the module that registers it first, as in my_pkg:ID")
    raise unknown(kind, name, [*map(registry.short_name, registry.SCENARIOS), *ids])


def _id_of(name: str, outside_first: bool = False) -> str | None:
    if name in registry.MARKETS or name in registry.SCENARIOS:
        return name
    ids = [env_id for env_id in [*registry.MARKETS, *registry.SCENARIOS] if name == env_id.rpartition("/")[2]]
    ids += [env_id for env_id in registry.SCENARIOS if name == registry.short_name(env_id) and env_id not in ids]
    ids = [env_id for env_id in ids if (env_id in registry.BUILT_IN) != outside_first] or ids
    if len(ids) > 1:
        raise SpectrumError(f"{name!r} is ambiguous: choose from {', '.join(ids)}")
    return ids[0] if ids else None


def _registered(env_id: str) -> Scenario:
    """A scenario goes by its short name, unless it is from outside and shares that with another."""
    entry, name = registry.look_up(env_id), registry.short_name(env_id)
    fields: dict[str, Any] = {"env": entry.env, "description": entry.description, "arguments": entry.arguments}
    if env_id in registry.BUILT_IN and entry.env in _market_files():
        fields |= _market_files()[entry.env].scenarios.get(name, {})
    shared = env_id not in registry.BUILT_IN and list(map(registry.short_name, registry.SCENARIOS)).count(name) > 1
    return _tuned(Scenario.parse(fields | {"name": env_id if shared or env_id in registry.MARKETS else name}))


def _read(path: Path) -> Scenario:
    try:
        data = tomllib.loads(read_text(path, MAX_FILE_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SpectrumError(f"{path} is not valid TOML: {error}") from None
    file = parse_versioned(path, ScenarioFile, data)
    try:
        for name in file.learners.keys() - LEARNERS.keys():
            raise unknown("learner", name, LEARNERS)
        base = _named("environment", file.env, path.parent)
        arguments = _laid_over(base.arguments, _beside(path.parent, file.arguments))
        located = {"name": file.name or path.stem, "env": base.env, "arguments": arguments}
        return resolve(_over(base, Scenario.parse(file.to_json() | located)))
    except SpectrumError as error:
        raise SpectrumError(f"{path}: {error}") from None


def _beside(folder: Path, value: Any, in_family: bool = False) -> Any:
    """Make the data files that a scenario file names relative to it."""
    if in_family and isinstance(value, list):
        return [_beside(folder, item, in_family) for item in value]
    if isinstance(value, str) and names_file(value):
        # Earlier releases looked in the working folder for a profile that was given by its bare name.
        in_working_folder = not in_family and not os.path.exists(folder / value) and os.path.exists(value)
        return value if in_working_folder else str(folder / value)
    if not isinstance(value, dict):
        return value
    return {
        key: str(folder / item)
        if key.rpartition(".")[2] == "csv" and isinstance(item, str)
        else _beside(folder, item, in_family or key in FAMILIES)
        for key, item in value.items()
    }


def _tuned(scenario: Scenario) -> Scenario:
    return _over(_market_files()[scenario.env], scenario) if scenario.env in _market_files() else scenario


def _over(base: _MarketFile | Scenario, scenario: Scenario) -> Scenario:
    """Lay the scenario's learner settings over those tuned for its env, or for the scenario that it builds on."""
    tuned, own = base.learners, scenario.learners
    return scenario.replace(learners={name: tuned.get(name, {}) | own.get(name, {}) for name in tuned | own})
