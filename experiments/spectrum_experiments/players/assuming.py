"""A baseline that plans for, or a learner that trains on, other arguments than those of the task that it plays."""

from collections.abc import Mapping
from typing import Any

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.learner import Progress
from spectrum_baselines.core.chance import random_agent
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown
from spectrum_experiments.players.lookup import AgentLike, Player, is_baseline, make_player, on_task
from spectrum_experiments.players.training import prepare
from spectrum_experiments.tasks.changes import assumed, checked_assumptions
from spectrum_experiments.tasks.scenario import Scenario


def assuming_player(
    scenario: Scenario,
    agent: AgentLike,
    options: Mapping[str, Any],
    assume: Mapping[str, Any] | None,
    seed: int,
    progress: Progress,
) -> Player:
    """As `make_player`, which it is if nothing is assumed."""
    if not (assume := checked_assumptions(assume)):
        return make_player(scenario, agent, options, seed, progress)
    believed = assumed(scenario, assume)
    if isinstance(agent, str) and agent in LEARNERS:
        require_trainable(scenario, believed, agent, options, seed)
    elif not isinstance(agent, str) or not (agent.replace("-", "").isalnum() or is_baseline(believed, agent)):
        raise _already_made(agent)
    player = make_player(believed, agent, options, seed, progress)
    if player.outside:  # A folder with a plain name.
        raise _already_made(agent)
    return on_task(scenario, player)._replace(assume=assume)


def require_trainable(scenario: Scenario, believed: Scenario, name: str, options: Mapping[str, Any], seed: int) -> None:
    """Refuse, before any training is spent, a learner that could not be carried over to the task."""
    market = prepare(believed, name, options, seed)[0]
    on_task(scenario, Player(name, market, random_agent(market)))


def _already_made(agent: object) -> SpectrumError:
    return SpectrumError(
        f"assume is for a baseline or a learner that is given by name, and {shown(agent)} is already made: "
        "leave it out, or name the agent"
    )
