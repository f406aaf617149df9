"""Discrete actions as a `Box`, for algorithms such as SAC that take no other."""

from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.arrays import Array, Flags
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.space_records import recorded_in_dtype


class BoxCode:
    """A number in [-1, 1] for each component. The choices that the mask allows share that range equally, in order.

    With fixed shares, a choice between refusing and admitting among 19 actions would hang on a twentieth of the range.
    """

    def __init__(self, market: Any, space: spaces.Space) -> None:
        """`space` is the action space of the env to be wrapped, which must be the market's own and discrete."""
        own = market.layout.action_space
        if isinstance(space, spaces.Box):
            raise SpectrumError(f"the actions are already {space}: leave out this wrapper, or choose a discrete face")
        if space != own:
            raise SpectrumError(
                f"the actions are {space}, not the market's {own}: apply this before other wrappers of the action"
            )
        self._sizes = sizes = market.layout.choices.astype(np.int64)
        self._starts, self._shape = sizes.cumsum() - sizes, own.shape
        self.space = recorded_in_dtype(spaces.Box(-1.0, 1.0, sizes.shape, np.float32), choices=sizes.tolist())

    def __call__(self, actions: Array, masks: Flags) -> Array:
        """The discrete action, for one action and its mask or for a row of each a lane."""
        masks = np.asarray(masks, bool)
        if masks.shape[-1:] != (self._sizes.sum(),):
            raise SpectrumError(f"masks have shape {masks.shape}: pass rows of {self._sizes.sum()} flags")
        shares = (as_numbers(actions, (*masks.shape[:-1], len(self._sizes))).clip(-1, 1) + 1) / 2
        if np.isnan(shares).any():
            raise SpectrumError(f"action {shown(actions)} is not valid: pass a member of {self.space}")
        allowed = np.add.reduceat(masks, self._starts, axis=-1, dtype=np.int64)
        # How many allowed choices come before the one to play, counting those of earlier components too.
        skipped = np.minimum((shares * allowed).astype(np.int64), allowed - 1) + allowed.cumsum(axis=-1) - allowed
        earlier = masks.cumsum(axis=-1) <= skipped.repeat(self._sizes, axis=-1)
        return np.add.reduceat(earlier, self._starts, axis=-1, dtype=np.int64).reshape(masks.shape[:-1] + self._shape)
