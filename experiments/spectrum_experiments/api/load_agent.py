"""An agent in any form, made ready to play by hand. It has no command, since its result is an object."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from spectrum_agents.learner import Progress
from spectrum_experiments.api.evaluate import checked_scenario
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.loaded import LoadedAgent
from spectrum_experiments.players.lookup import AgentLike, make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import Task


@globals_kept()
def load_agent(
    task: Task,
    agent: AgentLike,
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    env: gym.Env | gym.vector.VectorEnv | None = None,
    progress: Progress = silently,
) -> LoadedAgent:
    """An agent in any form that `evaluate` takes, as a `spectrum_envs.Agent` to play yourself.

    It plays as it does when it is scored: a network takes its most likely action, behind the wrappers that it was
    trained with. Call its `reset` as each episode begins, `act` with a row for each lane, and `observe` after each
    step. Opening a zip, a pickle or a Python file can run code.

    Args:
        task: as in `evaluate`.
        agent: as in `evaluate`. A learner's name trains it first.
        arguments: as in `evaluate`.
        options: as in `evaluate`.
        seed: the training seed of a learner, and the seed of the agent's own draws until it is next reset.
        env: the env from `gym.make` or `gym.make_vec` that it will play, for which it is then reset. A baseline that
            is told a fleet's cell, or the regime, needs it to look that up.
        progress: called now and then while a learner trains.

    Returns:
        An `Agent`. Its attribute `face` has the arguments, such as `actions`, to pass to `gym.make` for the spaces that
        it was trained on; `reset` refuses other spaces, except that a baseline takes any face that it can play. Its
        attribute `notes` has what `evaluate` would say of it, and its method `follow(env)` does what `env` does here.
        Given to `evaluate`, it scores as the original does.
    """
    scenario, options = checked_scenario(task, arguments, seed, None), dict(options or {})
    loaded = LoadedAgent(scenario, make_player(scenario, agent, options, seed, progress), options, seed)
    if env is not None:
        loaded.follow(env)
    return loaded
