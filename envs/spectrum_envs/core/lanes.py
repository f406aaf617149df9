"""The state of many independent copies of one market, stepped together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from spectrum_envs.core import seeds
from spectrum_envs.core.actions import as_numbers, outside
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.compile.threads import MAX_THREADS, ThreadPool
from spectrum_envs.core.costs import Costs
from spectrum_envs.core.drivers import SAME_STEP, drivers
from spectrum_envs.core.errors import SpectrumError, within
from spectrum_envs.core.market import Market

MAX_LANES = 1_000_000
MAX_BYTES = 4 * 2**30
_FLOAT32 = np.dtype(np.float32)


class Transition(NamedTuple):
    observations: Observations
    rewards: Floats
    terminated: Flags
    truncated: Flags
    info: Floats
    """One row a lane, one column an `info` key."""
    boundaries: int
    """How many lanes ended an episode or spent the step on a reset."""
    final_observations: Observations
    """Differs from `observations` where a same-step reset followed."""
    costs: Floats | None = None
    """One row a lane, one column a constraint; None if the market has none."""


class Lanes:
    """Behind the single env, the vector env, the stable-baselines3 adapter and rollouts alike."""

    on_step: "Callable[[Lanes, Floats, Floats], None] | None" = None
    """Told the rewards and `info` of each step, before any lane is reset."""

    def __init__(
        self, market: Market, count: int, max_episode_steps: int = 0, mode: int = SAME_STEP, threads: int = 1
    ) -> None:
        layout = market.layout
        size = 8 * (layout.state_size + len(layout.levels) + len(layout.info_keys) + len(layout.choices))
        count = within("num_envs", count, 1, min(MAX_LANES, MAX_BYTES // size))
        self.market, self.layout, self.count, self.max_episode_steps, self.mode = (
            market,
            layout,
            count,
            max_episode_steps,
            mode,
        )
        self.drivers = drivers(layout.dynamics, layout.blocks)
        self.costs = Costs(market) if layout.constraints else None
        self._pool = ThreadPool(int(threads), count) if within("threads", threads, 1, MAX_THREADS) > 1 else None
        self.states = np.zeros((count, layout.state_size))
        self.rngs = np.zeros((count, layout.streams + 1), np.uint64)
        self.elapsed = np.zeros(count, np.int64)
        self.ended = np.zeros(count, bool)
        self.started = False
        self.earned = 0.0
        """The first lane's rewards so far, by which a wrapper can tell that another has changed them."""
        self._action_shape = (self.count, *(layout.action_space.shape or ()))
        self._observation_shape = (self.count, len(layout.levels))
        self._info_shape = (self.count, len(layout.info_keys))
        self._blank_flags = np.ones((2 + len(layout.info_keys), count), bool)
        self._blank_flags[:2] = False

    def reset(self, lane_seeds: Sequence[int | None] = (), chosen: Flags | None = None) -> Observations:
        """Start new episodes. A lane with no seed moves on to the next episode of its last seed."""
        chosen = np.ones(self.count, bool) if chosen is None else np.array(chosen)
        keys = {lane: seeds.key(seed) for lane, seed in enumerate(lane_seeds) if seed is not None}
        if not self.started:
            if not chosen.all():
                raise ResetNeeded("the first reset must cover every lane: leave out reset_mask")
            self.rngs[:, -1] = np.random.default_rng().integers(2**64, size=self.count, dtype=np.uint64)
        for lane, key in keys.items():
            if chosen[lane]:
                self.rngs[lane, -1] = key
        self.started = True
        return self._restart(chosen)

    def step(self, actions: object) -> Transition:
        """Step every lane, or none if an action is not valid."""
        return self.settle(*self.advance(actions))

    def advance(self, actions: object) -> tuple[Observations, Floats, Flags, Floats, int]:
        """The first half of `step`: observations, rewards, flags, info and boundaries, with no reset yet.

        The flags have a row each for terminated and truncated, then an all-True row for each `info` key.
        """
        if not self.started:
            self._require_reset()
        layout = self.layout
        numbers = as_numbers(actions, self._action_shape)
        observations = np.empty(self._observation_shape, _FLOAT32)
        rewards, flags, info = np.empty(self.count), self._blank_flags.copy(), np.empty(self._info_shape)
        if numbers.ndim == 1:
            numbers = numbers[:, None]
        job = (
            layout.row,
            self.states,
            self.rngs,
            self.elapsed,
            self.ended,
            self.max_episode_steps,
            self.mode,
            numbers,
            layout.choices,
            observations,
            rewards,
            flags,
            info,
        )
        boundaries = self._pool.step(self.drivers, job) if self._pool else self.drivers.step_lanes(*job)
        if boundaries < 0:
            lane = -1 - boundaries
            if self.ended[lane]:
                raise ResetNeeded(f"lane {lane} has ended: call reset(options={{'reset_mask': ...}}) first")
            raise outside(numbers[lane], layout.action_space, f" in lane {lane}")
        self.earned += rewards[0]
        if self.on_step:
            self.on_step(self, rewards, info)
        return observations, rewards, flags, info, boundaries

    def settle(
        self, observations: Observations, rewards: Floats, flags: Flags, info: Floats, boundaries: int
    ) -> Transition:
        """The second half of `step`: the costs, and any same-step resets."""
        costs = self.costs(self.states, info, self.elapsed) if self.costs else None
        following = self._restart(self.ended.copy()) if boundaries and self.mode == SAME_STEP else observations
        return Transition(following, rewards, flags[0], flags[1], info, boundaries, observations, costs)

    def observe(self) -> Observations:
        return self._restart(np.zeros(self.count, bool))

    def masks(self) -> Flags:
        """One row a lane: the masks of all action components, end to end."""
        self._require_reset()
        if not self.layout.mask_size:
            raise SpectrumError("continuous actions have no masks: make the env with actions='discrete'")
        masks = np.empty((self.count, self.layout.mask_size), bool)
        self.drivers.mask_lanes(self.layout.row, self.states, masks)
        return masks

    def lane_cells(self) -> Array:
        """The cell of a fleet that each lane is playing now; 0 in any other market."""
        self._require_reset()
        return self.market.cells_in(self.states).astype(np.int64)

    def close(self) -> None:
        """End any threads. A later step starts them again."""
        if self._pool:
            self._pool.close()

    def _restart(self, chosen: Flags) -> Observations:
        observations = np.empty(self._observation_shape, np.float32)
        self.drivers.reset_lanes(self.layout.row, self.states, self.rngs, chosen, observations)
        self.elapsed[chosen] = 0
        self.ended[chosen] = False
        return observations

    def _require_reset(self) -> None:
        if not self.started:
            raise ResetNeeded("the episode has not begun: call reset() first")
