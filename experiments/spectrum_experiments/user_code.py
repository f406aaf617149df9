"""Users' own agents, from `module:object` or `file.py:object`. Loading one runs its code."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import random
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.errors import shown, unknown
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.seeds import Purpose, key, lane_seeds
from spectrum_envs.core.table import tabulate

_PROBE_LANES, _PROBE_STEPS = 4, 2_500


class FunctionAgent(Agent):
    """`function(observation)`, or `function(observation, mask)`, called for each lane in turn."""

    def __init__(self, function: Callable[..., Any], market: Market) -> None:
        self._function, self._shape = function, market.layout.action_space.shape or ()
        self._takes_mask = not _accepts(function, None)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        columns = [observations, [None] * len(observations) if masks is None else masks][: 1 + self._takes_mask]
        actions = list(map(self._function, *columns))
        # A bare number will do for an action with one component.
        if self._shape == (1,) and np.ndim(actions[0]) == 0:
            return as_numbers(actions, (len(actions),))[:, None]
        as_numbers(actions[0], self._shape)
        return as_numbers(actions, (len(actions), *self._shape))


class _Comparison(Agent):
    """Plays one agent and notes whether another ever chooses differently."""

    def __init__(self, played: Agent, other: Agent) -> None:
        self._played, self._other, self.agree = played, other, True

    def reset(self, *arguments: Any) -> None:
        self._other.reset(*arguments)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        expected = self._other.act(observations, masks)
        actions = self._played.act(observations, masks)
        self.agree &= np.allclose(np.clip(actions, -1, 1) if masks is None else actions, expected, atol=1e-6)
        return actions


def is_reference(name: str) -> bool:
    return ":" in name and not os.path.exists(name)


def check_exists(reference: str) -> None:
    """Refuse a file or top-level module that is not there, without running anything."""
    source = reference.rpartition(":")[0]
    if source.endswith(".py"):
        if not os.path.isfile(source):
            raise SpectrumError(f"{source} is not a file: check the path")
        return
    _search(os.getcwd())
    parts = source.split(".")
    if not all(part.isidentifier() for part in parts) or not (
        parts[0] in sys.modules or importlib.util.find_spec(parts[0])
    ):
        raise _no_module(source)


def load(reference: str, seed: int) -> Any:
    """The object, with the global random generators that it may use seeded."""
    check_exists(reference)
    source, _, attribute = reference.rpartition(":")
    _seed_globals(seed)
    module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
    _seed_globals(seed)
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise unknown(f"name in {source}", attribute, [n for n in vars(module) if n[0] != "_"]) from None


def as_agent(name: str, target: Any, options: Mapping[str, Any], market: Market) -> Agent:
    """`options` go to a class's constructor, or to a function as keywords."""
    if inspect.isclass(target):
        if not _accepts(target, **options):
            raise SpectrumError(f"{name}{inspect.signature(target)} cannot take {dict(options)}: use --option")
        target, options = target(**options), {}
    if isinstance(target, Agent) and not options:
        return target
    function = functools.partial(target, **options) if callable(target) else None
    if function is None or not (_accepts(function, None) or _accepts(function, None, None)):
        raise SpectrumError(
            f"{name} is {shown(target)}, with options {dict(options)}: pass a function of the observation, "
            "a spectrum_envs.Agent or a stable-baselines3 model"
        )
    agent = FunctionAgent(function, market)
    agent.stationary = _is_stationary(function, market)
    return agent


def _is_stationary(function: Callable[..., Any], market: Market) -> bool:
    """Whether the function, in real play, always does what its table says."""
    trial = FunctionAgent(function, market)
    trial.stationary = True
    table = tabulate(market, trial)
    if table is None:
        return False
    comparison = _Comparison(trial, table)
    Rollout(market, comparison, lane_seeds(0, Purpose.SOLVER, _PROBE_LANES)).play(_PROBE_STEPS)
    return comparison.agree


def _accepts(function: Callable[..., Any], *positional: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*positional, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def _import_file(path: Path) -> ModuleType:
    name = f"{path.stem}_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    _search(str(path.resolve().parent))
    spec.loader.exec_module(module)
    return module


def _import_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    raise _no_module(name)


def _no_module(name: str) -> SpectrumError:
    return SpectrumError(f"there is no module {name!r}: install it, or pass path/to/file.py:NAME")


def _seed_globals(seed: int) -> None:
    word = key(seed) % 2**32
    random.seed(word)
    np.random.seed(word)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(word)


def _search(folder: str) -> None:
    """Let the user's module import its neighbours, as it could when run as a script."""
    if folder not in sys.path:
        sys.path.append(folder)
