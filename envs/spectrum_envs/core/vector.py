"""The native `gym.make_vec` face of a market."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.drivers import DISABLED, NEXT_STEP, SAME_STEP
from spectrum_envs.core.env_base import MarketEnvBase, warn_of_options
from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import COSTS, Market
from spectrum_envs.core.render import modes

_MODES = {
    AutoresetMode.NEXT_STEP: NEXT_STEP,
    AutoresetMode.SAME_STEP: SAME_STEP,
    AutoresetMode.DISABLED: DISABLED,
}
_HAS_COSTS = f"_{COSTS}"


class MarketVectorEnv(MarketEnvBase, VectorEnv[Observations, Array, Array]):
    """`num_envs` lanes of `market_type`. Lane i replays the single env seeded with seed + i.

    A step is shared among up to `threads` threads, with the same results for any number.
    """

    market_type: ClassVar[type[Market]]

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        threads: int = 1,
        market_type: type[Market] | None = None,
        **arguments: Any,
    ) -> None:
        try:
            mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, [mode.value for mode in _MODES]) from None
        market = self.market = self._market = (market_type or self.market_type).parse(arguments)
        self._lanes = Lanes(market, num_envs, market.env_limit(max_episode_steps), _MODES[mode], threads)
        layout = market.layout
        self.num_envs = self._lanes.count
        self.metadata = modes.METADATA | {"autoreset_mode": mode}
        self.autoreset_mode = mode  # Where TorchRL reads it.
        self.render_mode = modes.checked(render_mode)
        self.single_observation_space = layout.observation_space
        self.single_action_space = copy.deepcopy(layout.action_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.feature_names, self.action_names = layout.feature_names, layout.action_names
        self._places = [(key, i, f"_{key}", 2 + i) for i, key in enumerate(layout.info_keys)]
        self._fix_market(market)
        self._fix(num_envs=self.num_envs, autoreset_mode=mode, threads=threads)
        self._fix(max_episode_steps=self._lanes.max_episode_steps or None)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        warn_of_options(options, ("reset_mask",))
        chosen = (options or {}).get("reset_mask")
        if chosen is not None:
            chosen = np.asarray(chosen)
            if chosen.dtype != bool or chosen.shape != (self.num_envs,):
                raise SpectrumError(f"reset_mask={shown(chosen)} is not valid: pass {self.num_envs} booleans")
        if self._new_generator:
            self._new_generator = False
            if seed is None:
                return self._lanes.reset(self.np_random.integers(2**63, size=self.num_envs).tolist(), chosen), {}
        if seed is None:
            return self._lanes.reset((), chosen), {}
        if np.ndim(seed) == 0:  # type: ignore[arg-type]
            first = seeds.checked(seed)
            super().reset(seed=first)
            return self._lanes.reset(range(first, first + self.num_envs), chosen), {}
        lane_seeds = list(seed)  # type: ignore[arg-type]
        if len(lane_seeds) != self.num_envs:
            raise SpectrumError(f"seed={shown(seed)} is not valid: pass one seed, or {self.num_envs}")
        return self._lanes.reset(lane_seeds, chosen), {}

    def step(self, actions: Array) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        lanes = self._lanes
        observations, rewards, flags, values, boundaries = outcome = lanes.advance(actions)
        if not boundaries:
            info = self._info(values, flags)
            if lanes.costs:
                info[COSTS], info[_HAS_COSTS] = lanes.costs(lanes.states, values, lanes.elapsed), flags[2].copy()
            return observations, rewards, flags[0], flags[1], info
        observations, _, terminated, truncated, _, _, final, costs = lanes.settle(*outcome)
        # As in Gymnasium's own vector envs, a lane that was just reset reports the reset's empty info.
        fresh = lanes.elapsed == 0
        info = self._info(np.where(fresh[:, None], 0.0, values), flags & ~fresh) | _costs_in(costs, ~fresh)
        if lanes.mode == SAME_STEP:
            info["final_obs"] = np.full(self.num_envs, None, object)
            for lane in np.flatnonzero(fresh):
                info["final_obs"][lane] = final[lane]
            info["final_info"] = self._info(np.where(fresh[:, None], values, 0.0), flags & fresh) | _costs_in(
                costs, fresh
            )
            info["_final_obs"], info["_final_info"] = fresh, fresh.copy()
        return observations, rewards, terminated, truncated, info

    def action_masks(self) -> Flags:
        """One row a lane, as the single env's `action_masks`."""
        return self._lanes.masks()

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode in (None, "human"):
            return modes.render(self.render_mode, self._lanes, 0)
        return tuple(modes.render(self.render_mode, self._lanes, lane) for lane in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        self._lanes.close()
        modes.close(self.render_mode, self._lanes)

    def _info(self, values: Floats, flags: Flags) -> dict[str, Any]:
        info: dict[str, Any] = {}
        columns = values.T
        for key, column, mask_key, row in self._places:
            info[key] = columns[column]
            info[mask_key] = flags[row]
        return info


def _costs_in(costs: Floats | None, lanes: Flags) -> dict[str, Any]:
    return {} if costs is None else {COSTS: np.where(lanes[:, None], costs, 0.0), _HAS_COSTS: lanes.copy()}
