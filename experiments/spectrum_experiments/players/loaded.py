"""A player in the user's hands: it checks the env that it is given, where scoring would have made the right one."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from spectrum_baselines.core.lookup import lanes_of
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import shown
from spectrum_envs.core.rollout import Briefed, brief
from spectrum_experiments.players.lookup import HoldsPlayer, Player, baselines_of, make_player
from spectrum_experiments.players.metered import action_faces
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import Scenario


class LoadedAgent(HoldsPlayer, Briefed):
    """What `load_agent` returns."""

    def __init__(self, scenario: Scenario, player: Player, options: dict[str, Any], seed: int) -> None:
        self.player, self.notes, self.stationary = player, player.notes, player.agent.stationary
        self._scenario, self._options, self._seed = scenario, options, seed
        self._players, self._shape = [player], tuple[int, ...]()
        own, plain = player.market.to_json(), scenario.market.to_json()
        self.face = {key: own[key] for key in player.market.face_arguments if own.get(key) != plain.get(key)}
        self._baseline = None if player.outside else baselines_of(scenario).get(player.name)
        if self._baseline and plain.get("actions") in self._baseline.faces:
            self.face = {}  # It is scored on its best face, and can play the task's own too.

    def follow(self, env: gym.Env | gym.vector.VectorEnv) -> None:
        """Reset it for `env`, in which a baseline can then look up its cell or regime."""
        lanes = lanes_of(env) if isinstance(env, gym.Env | gym.vector.VectorEnv) else None
        if lanes is None:
            raise SpectrumError(f"env={shown(env)} is not valid: pass one from gym.make or gym.make_vec, or none")
        own, theirs = self._scenario.market, lanes.market
        if own.env_id != theirs.env_id or own.canonical.layout.levels != theirs.canonical.layout.levels:
            raise SpectrumError(
                f"{self.player.name} was loaded for {self._scenario.name}, and this env of {theirs.env_id} has other "
                "features or sizes: give load_agent the env's own task and arguments"
            )
        self.lanes = lanes
        self.reset(lanes.layout.observation_space, lanes.layout.action_space, lanes.count, self._seed)

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent = self._player_for(observation_space, action_space).agent
        if hasattr(self, "lanes"):
            brief(self._agent, self.lanes)
        elif isinstance(self._agent, Briefed):
            raise SpectrumError(
                f"{self.player.name} looks up its cell or regime in the env: pass load_agent(..., env=env)"
            )
        self._agent.reset(observation_space, action_space, lanes, seed)
        self._shape = (lanes, *observation_space.shape)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        batch = self._batch(observations)
        return self._agent.act(batch, None if masks is None else np.asarray(masks, bool))

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        batch, columns = self._batch(observations), {key: np.asarray(values) for key, values in info.items()}
        self._agent.observe(batch, np.asarray(rewards, float), columns)

    def __repr__(self) -> str:
        return f"<{self.player.name} on {self._scenario.name}, with face {self.face}>"

    def _batch(self, observations: Observations) -> Observations:
        if not self._shape:
            raise SpectrumError(
                f"{self.player.name} has no episode yet: call agent.reset(observation_space, action_space, lanes, "
                "seed), or pass load_agent(..., env=env)"
            )
        batch = np.array(observations, np.float32)
        if batch.shape != self._shape:
            raise SpectrumError(
                f"observations have shape {batch.shape}: pass shape {self._shape}, a row for each lane of the last "
                "reset, as in observation[None] for a single env"
            )
        return batch

    def _player_for(self, observation_space: spaces.Box, action_space: spaces.Space) -> Player:
        """A baseline is made again for another action face."""
        scenario, name = self._scenario, self.player.name
        if self._baseline and all(one.market.layout.action_space != action_space for one in self._players):
            for face in (face for face, space in action_faces(scenario, {}).items() if space == action_space):
                faced = scenario.replace(arguments=scenario.arguments | {"actions": face})
                self._players.append(make_player(faced, name, self._options, self._seed, silently))
        for player in self._players:
            layout = player.market.layout
            if (layout.observation_space, layout.action_space) == (observation_space, action_space):
                return player
        layout = self.player.market.layout
        raise SpectrumError(
            f"{name} plays {layout.observation_space} and {layout.action_space}, and was given {observation_space} and "
            f"{action_space}: pass one lane's spaces of {scenario.name}, made with agent.face, {self.face}"
        )
