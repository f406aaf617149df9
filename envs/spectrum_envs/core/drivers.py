"""The compiled loops around a market's dynamics, specialised to it when first used."""

import functools
from collections.abc import Callable
from typing import Any

from spectrum_envs.core.actions import all_conform, conform
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import apart, compiled, kernel, specialised
from spectrum_envs.core.compile.threads import CHECK, Job, shared
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.market import TERMINATED, TRUNCATED, Dynamics
from spectrum_envs.core.streams import reseed

INVALID = -1
NEXT_STEP, SAME_STEP, DISABLED = range(3)


class Drivers:
    """Entry points for one market. Get them from `drivers`, which shares them between envs."""

    def __init__(self, dynamics: Dynamics, blocks: tuple[Block, ...]) -> None:
        self._key = dynamics, blocks
        parameters, state, report = blocks
        reset, step, observe, mask = dynamics

        def reset_lanes(row: Floats, states: Floats, rngs: Streams, chosen: Flags, obs: Observations) -> None:
            p = view(parameters, row, row)
            for lane in range(len(states)):
                if chosen[lane]:
                    reseed(rngs[lane])
                    states[lane, :] = 0.0
                    reset(p, view(state, row, states[lane]), rngs[lane])
                observe(p, view(state, row, states[lane]), obs[lane])

        def mask_lanes(row: Floats, states: Floats, masks: Flags) -> None:
            p = view(parameters, row, row)
            for lane in range(len(states)):
                masks[lane, :] = True
                mask(p, view(state, row, states[lane]), masks[lane])

        def step_one(
            row: Floats,
            states: Floats,
            rngs: Streams,
            action: Floats,
            choices: Floats,
            obs: Observations,
            info: Floats,
        ) -> tuple[float, int]:
            p = view(parameters, row, row)
            if not conform(action, choices):
                return 0.0, INVALID
            info[:] = 0.0
            reward, status = step(p, view(state, row, states[0]), rngs[0], action, view(report, row, info))
            observe(p, view(state, row, states[0]), obs)
            return reward, status

        self.reset_lanes = compiled(reset_lanes, *dynamics, *kinds(blocks), allocates=False)
        self.mask_lanes = compiled(mask_lanes, *dynamics, *kinds(blocks), allocates=False)
        self.step_one = compiled(step_one, *dynamics, *kinds(blocks), allocates=False)
        self.step_lanes = compiled(_stepper(dynamics, blocks, checks=True), *dynamics, *kinds(blocks), allocates=False)

    @functools.cached_property
    def share_lanes(self) -> Callable[..., int]:
        """`step_lanes` for a `ThreadPool`."""
        dynamics, blocks = self._key
        callees: list[Any] = [*dynamics, *kinds(blocks)]
        step_lanes = apart(_stepper(dynamics, blocks, checks=False), *callees)

        def work(job: Job, phase: int, part: int, parts: int) -> int:
            row, states, rngs, elapsed, ended, max_episode_steps, mode, actions, choices, obs, rewards, flags, info = (
                job
            )
            a, b = part * len(states) // parts, (part + 1) * len(states) // parts
            if phase == CHECK:
                lane = _refused(ended[a:b], _count(ended[a:b]), mode, actions[a:b], choices)
                return -1 - a - lane if lane >= 0 else 0
            return step_lanes(
                row,
                states[a:b],
                rngs[a:b],
                elapsed[a:b],
                ended[a:b],
                max_episode_steps,
                mode,
                actions[a:b],
                choices,
                obs[a:b],
                rewards[a:b],
                flags[:, a:b],
                info[a:b],
            )

        return shared(specialised(work, *callees), *callees)

    def __reduce__(self) -> tuple[Any, ...]:
        return drivers, self._key


@kernel
def _count(flags: Flags) -> int:
    total = 0
    for i in range(len(flags)):
        total += flags[i]
    return total


@kernel
def _clear(info: Floats) -> None:
    """Here and not in NumPy, so that each thread clears the memory that it will write."""
    values = info.flat
    for i in range(info.size):
        values[i] = 0.0


@kernel
def _refused(ended: Flags, restarts: int, mode: int, actions: Floats, choices: Floats) -> int:
    """The first lane that cannot be stepped, or -1."""
    if restarts or not all_conform(actions, choices):
        for lane in range(len(ended)):
            if (mode == DISABLED) if ended[lane] else not conform(actions[lane], choices):
                return lane
    return -1


def _stepper(dynamics: Dynamics, blocks: tuple[Block, ...], checks: bool) -> Callable[..., int]:
    parameters, state, report = blocks
    reset, step, observe, _ = dynamics

    def step_lanes(
        row: Floats,
        states: Floats,
        rngs: Streams,
        elapsed: Array,
        ended: Flags,
        max_episode_steps: int,
        mode: int,
        actions: Floats,
        choices: Floats,
        obs: Observations,
        rewards: Floats,
        flags: Flags,
        info: Floats,
    ) -> int:
        """Returns how many lanes were reset or ended; or, with none stepped, -1 - a refused lane."""
        p = view(parameters, row, row)
        restarts = _count(ended)
        if checks:
            refused = _refused(ended, restarts, mode, actions, choices)
            if refused >= 0:
                return -1 - refused
        _clear(info)
        for lane in range(len(states)):
            if not ended[lane]:
                rewards[lane], status = step(
                    p, view(state, row, states[lane]), rngs[lane], actions[lane], view(report, row, info[lane])
                )
                elapsed[lane] += 1
                if status or elapsed[lane] == max_episode_steps:
                    flags[0, lane] = status == TERMINATED
                    flags[1, lane] = status == TRUNCATED or elapsed[lane] == max_episode_steps
        for lane in range(len(states) if restarts else 0):
            if ended[lane]:
                reseed(rngs[lane])
                states[lane, :] = 0.0
                reset(p, view(state, row, states[lane]), rngs[lane])
                elapsed[lane] = 0
                rewards[lane] = 0.0
        boundaries = restarts
        for lane in range(len(states)):
            ended[lane] = flags[0, lane] | flags[1, lane]
            boundaries += ended[lane]
        for lane in range(len(states)):
            observe(p, view(state, row, states[lane]), obs[lane])
        return boundaries

    return step_lanes


@functools.cache
def drivers(dynamics: Dynamics, blocks: tuple[Block, ...] = (Block(),) * 3) -> Drivers:
    return Drivers(dynamics, blocks)
