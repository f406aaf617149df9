"""What the single env and the vector env share: a market that stays as it was made, and a spec that holds its data."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from spectrum_envs.core.arguments import names_file
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.errors import shown
from spectrum_envs.core.fixed import FixedAttributes
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import FAMILIES, Market, head_of

OF_SINGLE_ENVS = (SyncVectorEnv, AsyncVectorEnv)
FLEETS = "To play other arguments, make a new env, or pass them as a fleet (see docs/fleets.md) or as regimes."


class MarketEnvBase(FixedAttributes):
    market: Market
    _market: Market
    """The same, for our own code. A learner that reads `market` counts as given the model."""
    _lanes: Lanes
    _spec: EnvSpec | None = None
    _fixed_remedy = FLEETS
    _new_generator = False
    """Whether `np_random` has been assigned since the last reset. Lanes draw from it only for their seeds."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "np_random":
            self._new_generator = True

    @property
    def constraints(self) -> tuple[str, ...]:
        """The constraints' names, in the order of `info["costs"]`. Where there are none, `info` has no such key."""
        return tuple(metric.name for metric in self._lanes.layout.constraints)

    def lane_cells(self) -> Array:
        """The cell of a fleet that each lane is playing now, numbered from 0; 0 in any other market."""
        return self._lanes.lane_cells()

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """An argument that names a file gives way to what was read from it, so the spec outlives the file."""
        given = spec.kwargs if spec else {}
        read = {head_of(key) for key, value in given.items() if names_file({key: value})}
        if spec and read:
            complete = self._market.to_json()
            kept = {key: value for key, value in given.items() if head_of(key) not in read & FAMILIES.keys()}
            spec = dataclasses.replace(spec, kwargs=kept | {key: complete[key] for key in read if key in complete})
        if spec and "max_episode_steps" in given:  # `gym.make_vec` leaves the id's default in the spec.
            spec = dataclasses.replace(spec, max_episode_steps=self._lanes.max_episode_steps or None)
        self._spec = spec


def market_of(env: Any) -> Any:
    """The market of a Gymnasium env, or of the first of the single envs in a vector env. None if it has none."""
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, OF_SINGLE_ENVS):
        return getattr(inner, "_market", None)
    # Asking a worker for an attribute that it lacks would end it.
    return inner.get_attr("_market")[0] if all(inner.call("has_wrapper_attr", "_market")) else None


def warn_of_options(options: Mapping[str, Any] | None, known: tuple[str, ...] = ()) -> None:
    if ignored := [key for key in options or () if key not in known]:
        warnings.warn(f"reset() ignores the options {shown(ignored)}. {FLEETS}", stacklevel=3)
