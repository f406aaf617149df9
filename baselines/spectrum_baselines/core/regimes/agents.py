"""Agents of the levels as one agent of the market that moves, and the way between what is seen and what is told."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import Remade, kernel, specialised
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.rollout import Briefed
from spectrum_envs.core.table import MAX_TABLE_SIZE, TablePolicy
from spectrum_envs.regimes.layout import MAX_POINTS
from spectrum_envs.regimes.market import Moving

_FEATURES, _LEVEL_FEATURE, _LAST_LEVEL, _SHIFT, _STARTS = range(5)


class Narrowed(Agent):
    """Shows its `agents` only the first `features`. With several, the one of the level that is told acts.

    All of them follow every step, so each one's memory is of the whole episode.
    """

    def __init__(self, market: Moving, agents: Sequence[Agent], features: int) -> None:
        self.agents, self.features, self._market = agents, features, market
        self.stationary = all(agent.stationary for agent in agents)
        self._space_seen = spaces.Box(0.0, 1.0, (features,), np.float32)
        self._shift = market.constant_over("train") - market.constant
        """Scoring counts another constant on a trace's held-out end, which the agents are not to notice."""

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        for agent in self.agents:
            agent.reset(self._space_seen, action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        actions = [agent.act(self._seen(observations), masks) for agent in self.agents]
        if len(actions) == 1:
            return actions[0]
        return np.array(actions)[self._market.levels_in(observations), np.arange(len(observations))]

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        for agent in self.agents:
            agent.observe(self._seen(observations), rewards + self._shift, info)

    def _seen(self, observations: Observations) -> Observations:
        return np.array(np.asarray(observations)[:, : self.features])


class _CompiledNarrowed(KernelAgent, Narrowed):
    """The agents differ only in their parameters, and share one memory, which so carries over from level to level."""

    agents: Sequence[KernelAgent]

    def __init__(self, market: Moving, agents: Sequence[KernelAgent], features: int) -> None:
        Narrowed.__init__(self, market, agents, features)
        KernelAgent.__init__(self, _by_level(agents[0].behaviour, agents[0].blocks), self._row())

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        KernelAgent.reset(self, observation_space, action_space, 1, seed)
        usual = self.agents[int(self._market.course.shares.argmax()) if len(self.agents) > 1 else 0]
        for agent in self.agents:
            agent.reset(self._space_seen, action_space, lanes if agent is usual else 1, seed)
        self.parameters, self.memory, self.rngs = self._row(), usual.memory, usual.rngs

    def _row(self) -> Floats:
        """An agent's `reset` may change its parameters."""
        rows, count = [agent.parameters for agent in self.agents], len(self.agents)
        settings = [self.features, self._market.seen_features, count - 1, self._shift]
        return np.concatenate([settings, _STARTS + count + 1 + np.cumsum([0, *map(len, rows)]), *rows])


def narrowed(market: Moving, agents: Sequence[Agent], features: int) -> Agent:
    """One agent for all levels, or one for each, as an agent of `market`. Tables stay a table where they can."""
    if len(agents) == 1 and features == len(market.layout.levels):
        return agents[0]
    tables = [agent for agent in agents if isinstance(agent, TablePolicy)]
    if market.is_told and len(tables) == len(agents):
        points = len(market.members) * len(tables[0].weights)
        if market.layout.table_size <= MAX_TABLE_SIZE and points <= MAX_POINTS:
            return _stacked(market, tables * (len(market.members) // len(tables)))
    kernels = [agent for agent in agents if isinstance(agent, KernelAgent)]
    if len(kernels) == len(agents) and len({(one.behaviour, one.blocks, one.blank.shape) for one in kernels}) == 1:
        return _CompiledNarrowed(market, kernels, features)
    return Narrowed(market, agents, features)


class Told(Briefed):
    """An agent of the told market, for an env that tells nothing: it looks the level up in the env's lanes."""

    def __init__(self, build: Callable[[Moving], Agent]) -> None:
        self._build, self._agents = build, dict[Moving, Agent]()

    def of(self, market: Moving) -> Agent:
        if market.told not in self._agents:
            self._agents[market.told] = self._build(market.told)
        return self._agents[market.told]

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        market = self._market(lanes)
        self._agent = self.of(market)
        self._agent.reset(market.told.layout.observation_space, action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        return self._agent.act(self._told(observations), masks)

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        self._agent.observe(self._told(observations), rewards, info)

    def _told(self, observations: Observations) -> Observations:
        told = self._market(len(observations)).told_features(self.lanes.states)
        return np.hstack([observations, told]).astype(np.float32)

    def _market(self, rows: int) -> Moving:
        market = getattr(getattr(self, "lanes", None), "market", None)
        if not isinstance(market, Moving) or rows != self.lanes.count:
            raise SpectrumError(
                "a baseline that is told the regime plays only the env that it was made for: pass one row a lane of it"
            )
        return market


def on_told(market: Moving, agent: Agent) -> Agent:
    """An agent of `market` as one of `market.told`. It learns no more than it would have."""
    if isinstance(agent, Told):
        return agent.of(market)
    if isinstance(agent, Narrowed):
        return narrowed(market.told, agent.agents, agent.features)
    return narrowed(market.told, [agent], market.seen_features)


def _stacked(market: Moving, tables: Sequence[TablePolicy]) -> TablePolicy:
    """A table with fewer options than another is filled up with options that it never takes."""
    width = max(table.weights.shape[1] for table in tables)
    spare = [width - table.weights.shape[1] for table in tables]
    pairs = list(zip(tables, spare, strict=True))
    actions = np.concatenate([np.pad(table.actions, ((0, 0), (0, more), (0, 0))) for table, more in pairs])
    return TablePolicy(market, actions, np.concatenate([np.pad(t.weights, ((0, 0), (0, more))) for t, more in pairs]))


class _ByLevel(Remade, Behaviour):
    """Closures around an agent's own kernels."""


@kernel
def _row_of(q: Floats, observation: Observations) -> tuple[int, int]:
    """Where the parameters of the level's agent start and end."""
    level = int(observation[int(q[_LEVEL_FEATURE])] * q[_LAST_LEVEL] + 0.5) if q[_LAST_LEVEL] else 0
    return int(q[_STARTS + level]), int(q[_STARTS + level + 1])


@functools.cache
def _by_level(behaviour: Behaviour, blocks: tuple[Block, ...]) -> Behaviour:
    own_act, own_learn, reads_masks = behaviour
    parameters, own_memory = blocks

    def act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
        start, end = _row_of(q, observation)
        row, seen = q[start:end], observation[: int(q[_FEATURES])]
        own_act(view(parameters, row, row), view(own_memory, row, memory), rng, seen, mask, action)

    def learn(q: Floats, memory: Floats, observation: Observations, reward: float, info: Floats) -> None:
        start, end = _row_of(q, observation)
        row, seen = q[start:end], observation[: int(q[_FEATURES])]
        own_learn(view(parameters, row, row), view(own_memory, row, memory), seen, reward + q[_SHIFT], info)

    classes = kinds(blocks)
    made = _ByLevel(specialised(act, own_act, *classes), specialised(learn, own_learn, *classes), reads_masks)
    made.origin = _by_level, (behaviour, blocks)
    return made
