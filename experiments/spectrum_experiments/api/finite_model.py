"""A finite market's exact model. It has no command, since its result is arrays."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.suite import registered_suite
from spectrum_envs import SpectrumError
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.tasks.scenario import Task, resolve


def finite_model(task: Task, arguments: Mapping[str, Any] | None = None) -> FiniteModel:
    """The exact Markov decision process of a finite market, as NumPy and SciPy arrays.

    It exists for spot pricing with exponential calls, database admission, HotSpot, the duopoly, and any market whose
    `Suite` supplies one. It is always that of the `Discrete` face. Any other market is refused with the reason, and so
    is one past 10 million pairs of a state and an action, 150 million nonzero transitions (1.8 GB), or 20,000 states
    to move among between two decisions.

    Args:
        task: a scenario's name, an env id or a scenario file.
        arguments: overrides of the task's env arguments.

    Returns:
        A `spectrum_baselines.toolkit.FiniteModel`, with `observations`, `masks`, `transitions`, `rewards`, `costs`,
        `constraints`, `start`, `continuing`, `rate`, `action_values`, `multipliers` and `optimum`, and the methods
        `value(policy, discount=None)`, `mean_costs(policy)`, `agent(policy)` and `states(observations)`. Its docstring
        describes each.
    """
    scenario = resolve(task, arguments)
    market = scenario.market
    if isinstance(market, Fleet):
        raise SpectrumError(
            f"{scenario.name} is a fleet, with a model for each cell: pass {scenario.env} with one cell's arguments"
        )
    if isinstance(market, Moving):
        raise SpectrumError(
            f"{scenario.name} has regimes, with a model for each level: pass {scenario.env} with one level's arguments"
        )
    faces = (market.replace(actions=face) for face in market.faces())
    discrete = next((face for face in faces if isinstance(face.layout.action_space, spaces.Discrete)), market)
    return registered_suite(discrete)(discrete, scenario.max_episode_steps).finite_model()
