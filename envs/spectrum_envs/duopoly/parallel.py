"""The duopoly as a PettingZoo parallel env."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from spectrum_envs.core.actions import as_numbers, conform, outside
from spectrum_envs.core.arrays import Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError, shown, within
from spectrum_envs.core.fixed import FixedAttributes
from spectrum_envs.core.render import modes
from spectrum_envs.duopoly.market import Duopoly
from spectrum_envs.duopoly.two_sided import INFO_KEYS, TwoSided, seen_by

AGENTS = ("operator_0", "operator_1")

_NOT_TAKEN = {
    "rival": "leave it out, since both sides are agents here",
    "fleet": "leave it out, since it plays one pair of cells",
    "regimes": "leave it out, or play against a fixed rival through gym.make",
    "max_episode_steps": "pass max_cycles, which is PettingZoo's name for it",
}

Infos = dict[str, dict[str, Any]]


class DuopolyParallelEnv(FixedAttributes, ParallelEnv):
    """Each agent has the Gymnasium env's spaces, reward and `info`, from its own side, and `info["action_mask"]`."""

    metadata = modes.METADATA | {"name": "spectrum_duopoly_v0", "is_parallelizable": True}

    def __init__(self, render_mode: str | None = None, max_cycles: int = 1000, **arguments: Any) -> None:
        for key in arguments:
            if remedy := _NOT_TAKEN.get(key.partition(".")[0]):
                raise SpectrumError(f"parallel_env takes no {key}: {remedy}")
        self.market = Duopoly.parse(arguments)
        self.max_cycles = within("max_cycles", max_cycles, 1, 2**62)
        self.possible_agents, self.agents = list(AGENTS), list[str]()
        layout = self.market.layout
        self.observation_spaces = dict.fromkeys(AGENTS, layout.observation_space)
        self.action_spaces = {agent: copy.deepcopy(layout.action_space) for agent in AGENTS}
        self.state_space = layout.observation_space
        self._env = MarketEnv(render_mode, market_type=TwoSided, **TwoSided.of(self.market).to_json())
        self._state: Observations | None = None
        self._cycles = 0
        self._fix_market(self.market)

    @property
    def render_mode(self) -> str | None:
        return self._env.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._env.render_mode = mode

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict[str, Observations], Infos]:
        self._state, _ = self._env.reset(seed=seed, options=options)
        self.agents, self._cycles = list(AGENTS), 0
        return self._observations(), self._with_masks({agent: {} for agent in AGENTS})

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Observations], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() first")
        if not isinstance(actions, Mapping) or actions.keys() != set(AGENTS):
            raise SpectrumError(f"actions={shown(actions)} is not valid: pass one for each of {', '.join(AGENTS)}")
        self._state, _, _, _, info = self._env.step([self._choice(agent, actions[agent]) for agent in AGENTS])
        self._cycles += 1
        truncated = self._cycles >= self.max_cycles
        if truncated:
            self.agents = []
        rewards = {agent: info[f"reward_{side}"] for side, agent in enumerate(AGENTS)}
        infos = {agent: {key: info[f"{key}_{side}"] for key in INFO_KEYS} for side, agent in enumerate(AGENTS)}
        ends = dict.fromkeys(AGENTS, False), dict.fromkeys(AGENTS, truncated)
        return self._observations(), rewards, *ends, self._with_masks(infos)

    def state(self) -> Observations:
        """Both occupancies, as the first agent sees them."""
        if self._state is None:
            raise ResetNeeded("the episode has not begun: call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _choice(self, agent: str, action: Any) -> int:
        layout = self.market.layout
        numbers = as_numbers(action, layout.action_space.shape or ()).reshape(1)
        if not conform(numbers, layout.choices):
            raise outside(numbers, layout.action_space, f" of {agent}")
        return int(self.market.choices_of(numbers)[0])

    def _observations(self) -> dict[str, Observations]:
        return {agent: seen_by(side, self.state()) for side, agent in enumerate(AGENTS)}

    def _with_masks(self, infos: Infos) -> Infos:
        if self.market.actions == "discrete":
            for agent, mask in zip(AGENTS, self._env.action_masks().astype(np.int8).reshape(2, -1), strict=True):
                infos[agent]["action_mask"] = mask
        return infos
