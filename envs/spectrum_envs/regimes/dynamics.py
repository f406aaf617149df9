"""The kernels of a market that moves: its own, handed the row of the level that holds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.branchless import at
from spectrum_envs.core.compile.jit import kernel, specialised
from spectrum_envs.core.compile.memory import stretch
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.market import Dynamics
from spectrum_envs.core.streams import ahead
from spectrum_envs.fleets.dynamics import WrappedDynamics, append
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM

POSITION_BASE = 2**16
"""A position is told as two features, its digits in this base, since one `float32` could not hold it."""
_NEVER = 1e300
_WHOLE_IN_A_FLOAT, _STRIDE = 2**53 - 1, 0x13C6EF372FE94F
_OWN_STREAM = np.uint64(0xA0761D6478BD642F)


class Parameters(Fields):
    order: int
    draws: bool
    """Whether chance has a say in the levels."""
    constant: float
    """Paid at every step, in every level."""
    own_features: int
    tells_position: bool
    levels: Floats
    ends: Floats
    """Both by stay. Where the order is random, `ends` has the chance of starting in this stay or an earlier one."""
    spans: Floats
    """Of a random order: 1 over the logarithm of the chance that a stay outlasts a step."""
    starts: Floats
    """Where each level's row starts, and where the last one ends."""
    contexts: Matrix
    rows: Floats
    """Every level's `Layout.row`, end to end."""


class State(Fields):
    position: float
    """The steps since the episode began; in a trace, since its first sample did."""
    due: float
    """The position at which this stay ends."""
    start: int
    """That of the level's row."""
    stay: int
    level: int
    word: int
    """The course's random stream. It is kept apart from the market's, which so stay as they are alone."""
    own: Floats


@kernel
def _uniform(state: State) -> float:
    state.word = (state.word + _STRIDE) & _WHOLE_IN_A_FLOAT
    return ahead(np.uint64(state.word), 0)


@kernel
def _begin(p: Parameters, state: State, rng: Streams) -> None:
    stay = 0
    if p.draws:
        state.word = int((rng[0] * _OWN_STREAM) >> np.uint64(11))
        draw = _uniform(state)
        if p.order == LOOP:
            stay = int(draw * len(p.ends))
        while p.order == RANDOM and stay < len(p.ends) - 1 and draw >= p.ends[stay]:
            stay += 1
    _enter(p, state, stay)


@kernel
def _move_on(p: Parameters, state: State) -> None:
    stay, stays = state.stay + 1, len(p.ends)
    if p.order == RANDOM:
        stay += int(_uniform(state) * (stays - 1))
    _enter(p, state, stay - stays if stay >= stays else stay)


@kernel
def _enter(p: Parameters, state: State, stay: int) -> None:
    level = int(p.levels[stay])
    state.stay, state.level, state.start = stay, level, int(p.starts[level])
    if p.order != LOOP and stay == len(p.ends) - 1 and (p.order == ONCE or stay == 0):
        state.due = _NEVER
    elif p.order == RANDOM:
        state.due = state.position + 1.0 + np.floor(math.log(1.0 - _uniform(state)) * p.spans[stay])
    else:
        state.position, state.due = p.ends[stay - 1] if stay else 0.0, p.ends[stay]


@kernel
def _end(p: Parameters, state: State) -> int:
    """That of the level's row. Only flat parameters have a use for it."""
    return int(p.starts[at(state.level + 1)])


@kernel
def _own_header(state: State) -> int:
    return state.start


@kernel
def _first_header(state: State) -> int:
    return 0


@kernel
def _show_nothing(p: Parameters, state: State, observation: Observations) -> None:
    """Hidden levels add no feature."""


@kernel
def _show_context(p: Parameters, state: State, observation: Observations) -> None:
    append(p.contexts[at(state.level)], observation, p.own_features)
    if p.tells_position:
        high = np.floor(state.position / POSITION_BASE)
        observation[-2] = min(high / POSITION_BASE, 1.0)
        observation[-1] = state.position / POSITION_BASE - high


@functools.cache
def moving_dynamics(
    dynamics: Dynamics, blocks: tuple[Block, ...], carry_over: Callable[[Any, Any], None], alike: bool, shows: bool
) -> Dynamics:
    """Where the levels' arrays are `alike` in size, all lanes read the first row's header, once for the whole loop."""
    own_reset, own_step, own_observe, own_mask = dynamics
    parameters, own_state, own_info = blocks
    header_at = _first_header if alike else _own_header
    show = _show_context if shows else _show_nothing

    def reset(p: Parameters, state: State, rng: Streams) -> None:
        _begin(p, state, rng)
        header, row = stretch(p.rows, header_at(state), len(p.rows)), stretch(p.rows, state.start, _end(p, state))
        own_reset(view(parameters, header, row), view(own_state, header, state.own), rng)

    def step(p: Parameters, state: State, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
        header, row = stretch(p.rows, header_at(state), len(p.rows)), stretch(p.rows, state.start, _end(p, state))
        own = view(own_state, header, state.own)
        reward, status = own_step(view(parameters, header, row), own, rng, action, view(own_info, header, info))
        state.position += 1.0
        if state.position >= state.due:
            _move_on(p, state)
            header, row = stretch(p.rows, header_at(state), len(p.rows)), stretch(p.rows, state.start, _end(p, state))
            carry_over(view(parameters, header, row), own)
        return reward + p.constant, status

    def observe(p: Parameters, state: State, observation: Observations) -> None:
        header, row = stretch(p.rows, header_at(state), len(p.rows)), stretch(p.rows, state.start, _end(p, state))
        own = view(own_state, header, state.own)
        own_observe(view(parameters, header, row), own, observation[: p.own_features] if shows else observation)
        show(p, state, observation)

    def mask(p: Parameters, state: State, allowed: Flags) -> None:
        header, row = stretch(p.rows, header_at(state), len(p.rows)), stretch(p.rows, state.start, _end(p, state))
        own_mask(view(parameters, header, row), view(own_state, header, state.own), allowed)

    callees: list[Any] = [header_at, show, carry_over, *dynamics, *kinds(blocks)]
    closures: list[Any] = [reset, step, observe, mask]
    made = WrappedDynamics(*(specialised(closure, *callees) for closure in closures))
    made.origin = moving_dynamics, (dynamics, blocks, carry_over, alike, shows)
    return made
