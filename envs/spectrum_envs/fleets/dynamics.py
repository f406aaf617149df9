"""A fleet's kernels: any market's own, handed the row of the cell that the lane drew."""

import functools
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import Remade, kernel, specialised
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.market import Dynamics
from spectrum_envs.core.streams import bits, reseed, uniform

_UNROLLED = 4


class Parameters(Fields):
    stream: int
    """The one that draws the cell. It comes after the market's, whose random numbers so stay as they are alone."""
    constant: float
    """Paid at every step, in every cell."""
    shares: Floats
    """The chance of drawing each cell or an earlier one. Empty where all are as likely."""
    starts: Floats
    """Where each cell's row starts, and where the last one ends."""
    state_sizes: Floats
    reward_scales: Floats
    contexts: Matrix
    rows: Floats
    """Every cell's `Layout.row`, end to end."""


class State(Fields):
    cell: int
    """It comes first, at `CELL`."""
    start: int
    reward_scale: float
    context: Floats
    """The cell's, kept with the lane so that a step need not look them up."""
    own: Floats
    """The market's state, padded to the largest cell's."""


class WrappedDynamics(Remade, Dynamics):
    """Closures around a market's own kernels."""


@kernel
def _draw(p: Parameters, rng: Streams) -> int:
    draw = uniform(rng, p.stream)
    if not len(p.shares):
        return int(draw * len(p.state_sizes))
    low, high = 0, len(p.shares) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if draw < p.shares[middle] else (middle + 1, high)
    return low


def cells_drawn(p: Parameters, keys: Streams) -> Array:
    """`_draw` in NumPy, for the first episode of a lane with each of these keys."""
    rng = np.zeros((p.stream + 2, len(keys)), np.uint64)
    rng[-1] = keys
    reseed(rng)
    draws = (bits(rng, p.stream) >> np.uint64(11)) * 2.0**-53
    return np.asarray(
        np.searchsorted(p.shares[:-1], draws, "right") if len(p.shares) else draws * len(p.state_sizes), int
    )


@kernel
def append(context: Floats, observation: Observations, first: int) -> None:
    """A short loop of unknown length costs more than its work, so the first few features are unrolled."""
    for i in range(_UNROLLED):
        if i < len(context):
            observation[np.uint64(first + i)] = context[i]
    for i in range(_UNROLLED, len(context)):
        observation[np.uint64(first + i)] = context[i]


@kernel
def _own_header(p: Parameters, state: State) -> int:
    return state.start


@kernel
def _first_header(p: Parameters, state: State) -> int:
    return 0


@functools.cache
def fleet_dynamics(dynamics: Dynamics, blocks: tuple[Block, ...], alike: bool) -> Dynamics:
    """Where the cells' arrays are `alike` in size, all lanes read the first row's header, once for the whole loop."""
    own_reset, own_step, own_observe, own_mask = dynamics
    parameters, own_state, own_info = blocks
    header_at = _first_header if alike else _own_header

    def reset(p: Parameters, state: State, rng: Streams) -> None:
        cell = _draw(p, rng)
        state.cell, state.start, state.reward_scale = cell, int(p.starts[cell]), p.reward_scales[cell]
        for i in range(len(state.context)):
            state.context[i] = p.contexts[cell, i]
        header, row = p.rows[header_at(p, state) :], p.rows[state.start : int(p.starts[cell + 1])]
        own = state.own[: int(p.state_sizes[cell])]
        own_reset(view(parameters, header, row), view(own_state, header, own), rng)

    def step(p: Parameters, state: State, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
        header, row = p.rows[header_at(p, state) :], p.rows[state.start : int(p.starts[state.cell + 1])]
        own = view(own_state, header, state.own[: int(p.state_sizes[state.cell])])
        reward, status = own_step(view(parameters, header, row), own, rng, action, view(own_info, header, info))
        return reward * state.reward_scale + p.constant, status

    def observe(p: Parameters, state: State, observation: Observations) -> None:
        header, row = p.rows[header_at(p, state) :], p.rows[state.start : int(p.starts[state.cell + 1])]
        own, context = view(own_state, header, state.own[: int(p.state_sizes[state.cell])]), state.context
        first = len(observation) - len(context)
        own_observe(view(parameters, header, row), own, observation[:first])
        append(context, observation, first)

    def mask(p: Parameters, state: State, allowed: Flags) -> None:
        header, row = p.rows[header_at(p, state) :], p.rows[state.start : int(p.starts[state.cell + 1])]
        own = view(own_state, header, state.own[: int(p.state_sizes[state.cell])])
        own_mask(view(parameters, header, row), own, allowed)

    callees: list[Any] = [header_at, *dynamics, *kinds(blocks)]
    closures: list[Any] = [reset, step, observe, mask]
    made = WrappedDynamics(*(specialised(closure, *callees) for closure in closures))
    made.origin = fleet_dynamics, (dynamics, blocks, alike)
    return made
