"""Explore, count, estimate the paper's model and solve it, again and again as the steps grow."""

import math
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from spectrum_agents.fit_and_solve.fit import Fit, Step, fit_type
from spectrum_agents.fit_and_solve.saving import agent_in, as_weights
from spectrum_agents.learner import Snapshot, Task
from spectrum_envs.core.seeds import for_agent

_FIRST_FIT = 64
"""The fewest steps that are worth a fit of their own."""
_ALL_PROBES = 1024
"""Until so many steps, all are probes. Then their share falls as one over the square root of the steps."""
_LANE_STEPS, _SHORTEST_LANE, _LANES_A_CELL, _MOST_LANES = 1000, 100, 16, 4096


def train(task: Task, seed: int) -> Snapshot:
    fit, lanes = fit_type(task.known["env"])(task), _lanes_for(task)
    env, rng = task.make_vec(lanes, autoreset_mode=AutoresetMode.DISABLED), np.random.default_rng(for_agent(seed))
    layout, observations = fit.blank.layout, env.reset()[0]
    own = len(layout.levels)
    for stop in _stops(task.steps // lanes * lanes, fit.growth):
        plan = _plan(fit)
        if task.steps_taken:
            task.checkpoint(plan)
        agent = agent_in(plan.weights, layout)
        agent.reset(layout.observation_space, layout.action_space, lanes, for_agent(seed, stop))
        while task.steps_taken < stop:
            seen, masks = observations[:, :own], env.action_masks() if layout.mask_size else None
            actions = agent.act(seen, masks)
            probing = rng.random(lanes) < math.sqrt(_ALL_PROBES / (task.steps_taken + 1))
            actions[probing] = fit.probes(seen, masks, actions, rng)[probing]
            observations, rewards, terminated, truncated, info = env.step(actions)
            step = Step(seen, actions, rewards, observations[:, :own], info)
            if fit.counted_cells.all():
                fit.count(step)
            elif (counted := fit.counted_cells[env.lane_cells()]).any():
                fit.count(step.of(counted))
            if (ended := terminated | truncated).any():
                observations = env.reset(options={"reset_mask": ended})[0]
    return _plan(fit)


def _plan(fit: Fit[Any]) -> Snapshot:
    return Snapshot(as_weights(*fit.solve(fit.estimate())))


def _lanes_for(task: Task) -> int:
    """Each plays about 1,000 steps, or one whole episode if episodes end themselves. A fleet needs more to be seen."""
    episode = 0 if task.continuing else int(task.rate)
    wanted = max(
        task.steps // max(_LANE_STEPS, episode),
        min(_LANES_A_CELL * (task.cells - 1), task.steps // max(_SHORTEST_LANE, episode)),
    )
    return min(max(wanted, 1), _MOST_LANES)


def _stops(steps: int, growth: int) -> list[int]:
    """The steps after which it is fitted again, the last included."""
    stops = [steps] if steps else []
    while stops and stops[0] // growth >= _FIRST_FIT:
        stops.insert(0, stops[0] // growth)
    return stops
