"""Profit Maximization Control for an estimated market: its options, and its play on the compact faces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_agents.fit_and_solve.fit import Belief, rounded
from spectrum_baselines.cmvno.suite import CMVNOSuite
from spectrum_envs import Agent
from spectrum_envs.cmvno.faces import RANKS_SHOWN
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.scales import Squashed
from spectrum_envs.core.seeds import Purpose, lane_seeds

_SCALINGS = (2.0, 0.5, 0.25, 0.125)
"""What V is tried at, besides the value at which the top price is reached as the buffer fills."""
_LONGEST_TRIAL, _WORK, _MOST_LANES = 10_000, 640_000, 4
"""A trial has as many lanes as keep its slots times its channels times its queues within `_WORK`."""
_OPEN, _OVERDRAWN = 0.75, 0.25


def tuned(belief: Belief, episode_steps: int) -> Belief:
    """The sensing technology, and then V, that do best when the estimated market is simulated. No step is real."""
    market = _full(belief)
    suite, steps = CMVNOSuite(market), min(episode_steps or _LONGEST_TRIAL, _LONGEST_TRIAL)
    lanes = np.clip(_WORK // (steps * market.channels * market.queues), 1, _MOST_LANES)
    seeds, merits = lane_seeds(0, Purpose.SOLVER, int(lanes)), {}
    limits = {one.total: one.limit or 0.0 for one in market.layout.constraints}

    def merit(options: dict[str, Any]) -> tuple[float, float]:
        """First the least excess over any soft limits, and then the most profit."""
        if str(options) not in merits:
            run = Rollout(market, suite.agent(suite.paper_agent, options), seeds).play(steps)
            excess = sum(max(run.info[key].mean() / steps - limit, 0) for key, limit in limits.items())
            merits[str(options)] = -excess, float(run.values.mean())
        return merits[str(options)]

    first: dict[str, Any] = {"V": rounded(market.buffer / market.top_price)}
    if market.queues > 1:
        first["assignment"] = "weighted-rate"
    technologies = [None, *range(len(market.technologies) if market.sensing_channels else 0)]
    best = max((first | {"technology": technology} for technology in technologies), key=merit)
    best = max([best, *(best | {"V": first["V"] * factor} for factor in _SCALINGS)], key=merit)
    return belief.replace(options=best)


def controller(belief: Belief) -> Agent:
    suite = CMVNOSuite(_full(belief))
    agent = suite.agent(suite.paper_agent, belief.options)
    return agent if belief.known["actions"] == "full" else _OnRanks(agent, suite.market, belief)


def _full(belief: Belief) -> CMVNO:
    """A compact face shows no channel's collisions, so there an overdrawn channel is never sensed."""
    compact = {} if belief.known["actions"] == "full" else {"actions": "full", "enforce_collisions": True}
    return belief.market(**compact)


class _OnRanks(Agent):
    """Shows an agent of the full face a channel for each rank, and takes as many of the best as it takes."""

    def __init__(self, agent: Agent, full: CMVNO, belief: Belief) -> None:
        self._agent, self._full, self._compact = agent, full, belief.market()
        self._units = belief.scales["sensing_unit"], full.gain_unit
        self._spreads = [_spread(size) for size in (full.sensing_channels, full.leasing_channels)]

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent.reset(self._full.layout.observation_space, self._full.layout.action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        choice = self._full.units.choice(self._agent.act(self._as_channels(observations), None))
        sensing = self._full.sensing_channels
        taken = np.column_stack([choice[f"take_{i}"] for i in range(self._full.channels)])
        choice |= {"sensed": taken[:, :sensing].sum(axis=1), "leased": taken[:, sensing:].sum(axis=1)}
        return self._compact.units.action(**{name: choice[name] for name in self._compact.units.choice_names})

    def _as_channels(self, observations: Observations) -> Observations:
        """The full face's features, with no collision in the last slot."""
        queues, sensing = self._full.queues, self._full.sensing_channels
        shared, (opened, _, *merits) = observations[:, : 3 * queues + 1], observations[:, 3 * queues + 1 :].T
        by_band = np.split(np.column_stack(merits[: 2 * RANKS_SHOWN]).astype(float), 2, axis=1)
        bands = zip(by_band, self._units, self._spreads, strict=True)
        gains = np.hstack([Squashed(unit).amounts(own) @ spread for own, unit, spread in bands])
        gain_features = np.tile(Squashed(self._full.gain_unit).shares(gains), queues)
        allowances = np.where(np.arange(sensing) < np.rint(opened * sensing)[:, None], _OPEN, _OVERDRAWN)
        return np.hstack([shared, gain_features, allowances, np.zeros_like(allowances)]).astype(np.float32)


def _spread(size: int) -> Floats:
    """From the merits that are shown to those of all ranks of a band: straight lines, down to 0 past the last rank."""
    shown, firsts = np.unique(np.arange(RANKS_SHOWN) * size // RANKS_SHOWN, return_index=True)
    alone = np.eye(RANKS_SHOWN)[:, firsts]
    return np.array([np.interp(np.arange(size), [*shown, size + 1], [*row, 0]) for row in alone])
