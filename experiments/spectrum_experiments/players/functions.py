"""A user's function of one observation as an agent."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments.players.copies import MAX_COPY_BYTES, Snapshot
from spectrum_experiments.players.generators import seed_globals
from spectrum_experiments.players.knowledge import answering, asked_for

Function = Callable[..., Any]

_MASK_NAME = re.compile(r"(\w+_)?masks?")
_IMMUTABLE = (int, float, np.generic)
_PROBE_STEPS = 200


class FunctionAgent(Agent):
    """Calls one function for each lane. `supply` is told the number of lanes, and returns that many.

    `told` gives, for an observation, the keywords that the function has asked for.
    """

    def __init__(
        self,
        supply: Callable[[int], list[Function]],
        mask: inspect.Parameter | None,
        told: Callable[[Observations], dict[str, Any]] | None = None,
    ) -> None:
        self._supply, self._mask, self._told = supply, mask, told

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._functions, self._shape = self._supply(lanes), action_space.shape or ()

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        functions = self._functions
        if told := self._told:
            functions = [
                functools.partial(one, **told(seen)) for one, seen in zip(functions, observations, strict=True)
            ]
        calls = zip(functions, observations, [None] * len(observations) if masks is None else masks, strict=True)
        if self._mask is None:
            results = (function(observation) for function, observation, _ in calls)
        elif self._mask.kind is self._mask.POSITIONAL_ONLY:
            results = (function(observation, mask) for function, observation, mask in calls)
        else:
            results = (function(observation, **{self._mask.name: mask}) for function, observation, mask in calls)
        # Each result is copied before the next call, which may refill the same array.
        actions: list[Any] = [result if isinstance(result, _IMMUTABLE) else _copied(result) for result in results]
        # A bare number will do for an action with one component.
        if self._shape == (1,) and all(np.shape(action) in ((), (1,)) for action in actions):
            actions = [action[0] if np.ndim(action) else action for action in actions]
            return as_numbers(actions, (len(actions),))[:, None]
        as_numbers(actions[0], self._shape)
        return as_numbers(actions, (len(actions), *self._shape))


class UserFunction:
    """Each lane plays its own copy of the callable, so that no episode meets another's memory."""

    def __init__(self, name: str, target: Function, options: Mapping[str, Any], market: Market) -> None:
        self._name, self._function = name, functools.partial(target, **options) if options else target
        self._mask, self._snapshot = mask_parameter(self._function), Snapshot(self._function)
        self._options, self._market, self.asked = options, market, _asked(self._function)
        self._told = answering(market, self.asked) if self.asked else None
        # A plain function may record what it sees in variables outside it, so it is the first to be played.
        self._unplayed = [self._function] if inspect.isfunction(target) else []

    def agent(self) -> FunctionAgent:
        return FunctionAgent(self._take, self._mask, self._told)

    def as_stationary(self) -> FunctionAgent:
        """One function for all lanes, which is the same agent only if it has no memory."""
        (function,) = self._take(1)
        agent = FunctionAgent(lambda lanes: [function] * lanes, self._mask, self._told)
        agent.stationary = True
        return agent

    def notes(self, seed: int) -> tuple[str, ...]:
        """What may make its score other than its author expects."""
        notes = []
        second = parameters_of(self._function)[1:2]
        unset = [p.name for p in second if p.default is None and p.name not in self._options]
        if unset and self._mask is None and self._market.layout.mask_size:
            notes.append(f"{self._name} is called without `{unset[0]}`. Name it `mask` if it is the action mask.")
        self._probe(seed, 1)  # It may import torch only once it is called.
        if not np.array_equal(self._probe(seed, _PROBE_STEPS), self._probe(seed, _PROBE_STEPS)):
            if not self._snapshot.copyable:
                raise SpectrumError(
                    f"{self._name} keeps memory or its own generator, but cannot be copied for each episode (it cannot "
                    f"be pickled, or exceeds {MAX_COPY_BYTES >> 20} MB): subclass spectrum_envs.Agent"
                )
            notes.append(
                f"{self._name} does not repeat itself from the same seed. If it keeps memory in a class or another "
                "module, all episodes share that memory: subclass spectrum_envs.Agent."
            )
        return tuple(notes)

    def _take(self, count: int) -> list[Function]:
        first, self._unplayed = self._unplayed, []
        return first + self._snapshot.copies(count - len(first))

    def _probe(self, seed: int, steps: int) -> Array:
        seed_globals(seed)
        agent = FunctionAgent(lambda lanes: [self._snapshot.exact_copy()], self._mask, self._told)
        run = Rollout(self._market, agent, lane_seeds(0, Purpose.SOLVER, 1)).play(steps)
        return np.nan_to_num(np.concatenate([run.reward, *run.info.values()]))


def takes_observation(target: Any, options: Mapping[str, Any]) -> bool:
    if not callable(target):
        return False
    function = functools.partial(target, **options)
    mask, asked = mask_parameter(function), dict.fromkeys(_asked(function))
    if mask is None or mask.kind is mask.POSITIONAL_ONLY:
        return accepts(function, *[None] * (1 + bool(mask)), **asked)
    return accepts(function, None, **{mask.name: None}, **asked)


def mask_parameter(function: Function) -> inspect.Parameter | None:
    """The parameter that is named like a mask, or else a second one that has no default."""
    later = [p for p in parameters_of(function)[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    later = [p for p in later if p.name not in _asked(function)]
    named = [p for p in later if _MASK_NAME.fullmatch(p.name) and (p.default is None or p.default is p.empty)]
    required = [p for p in later[:1] if p.default is p.empty and p.kind is not p.KEYWORD_ONLY]
    return next(iter(required + named), None)


def accepts(function: Function, /, *positional: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*positional, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def parameters_of(function: Function) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _asked(function: Function) -> list[str]:
    return asked_for(parameters_of(function)[1:])


def _copied(result: Any) -> Any:
    try:
        return np.array(result.tolist() if hasattr(result, "detach") else result)
    except ValueError:  # Ragged: `as_numbers` words the refusal.
        return as_numbers(result, ())
