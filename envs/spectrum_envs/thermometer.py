"""The thermometer code: each feature spread over inputs that rise one after another, so small changes stand out."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.arrays import Array, Observations
from spectrum_envs.core.errors import SpectrumError, shown, within
from spectrum_envs.memory import Recall
from spectrum_envs.space_records import MEMORY, record_of, recorded

THERMOMETER, RAMPS, MAX_RAMPS = 32, 1, 1024


def ramp_counts(levels: Sequence[int], thermometer: int, ramps: int) -> list[int]:
    """Per feature: a ramp between each two of its values, `thermometer` at most, or `ramps` if it is continuous."""
    return [min(max(count - 1, 1), thermometer) if count else ramps for count in levels]


class Code:
    """Encodes a market's observations, or any batch of them. Ramp k of n rises from -1 to 1 over [k/n, (k+1)/n]."""

    def __init__(self, levels: Sequence[int], thermometer: int, ramps: int, **beneath: Any) -> None:
        """`beneath` is the record of a wrapper under this one, which its own record takes in."""
        most, continuous = within("thermometer", thermometer, 1, MAX_RAMPS), within("ramps", ramps, 1, MAX_RAMPS)
        self._counts = counts = np.array(ramp_counts(levels, most, continuous))
        self._slopes = np.repeat(2 * counts, counts).astype(np.float32)
        self._offsets = np.concatenate([-2 * np.arange(count) - 1 for count in counts]).astype(np.float32)
        space = spaces.Box(-1.0, 1.0, self._slopes.shape, np.float32)
        self.space = recorded(space, **beneath, thermometer=most, ramps=continuous, counts=counts.tolist())

    @classmethod
    def of(cls, market: Any, space: spaces.Space, thermometer: int, ramps: int) -> Self:
        """`space` is what the env to be wrapped shows: the market's own features, with or without those of `Memory`."""
        layout, record = market.layout, record_of(space) or {}
        if MEMORY in record and "counts" not in record:
            recall = Recall(layout, record[MEMORY])
            return cls(recall.levels, thermometer, ramps, **recall.facts)
        if space != layout.observation_space:
            raise SpectrumError(
                f"the observations are {space}, not the market's {layout.observation_space}: "
                "apply the thermometer code once, before other wrappers of the observation except Memory"
            )
        return cls(layout.levels, thermometer, ramps)

    def __call__(self, observations: Observations) -> Observations:
        features = np.asarray(observations, np.float32)
        if features.shape[-1:] != self._counts.shape:
            raise SpectrumError(
                f"observations have shape {shown(features.shape)}: pass rows of {len(self._counts)} features"
            )
        inputs = features.repeat(self._counts, axis=-1)
        inputs *= self._slopes
        inputs += self._offsets
        return inputs.clip(-1, 1, out=inputs)

    def decode(self, inputs: Array) -> Observations:
        """The features that rows of inputs stand for."""
        return (np.add.reduceat(inputs, self._counts.cumsum() - self._counts, axis=-1) / self._counts + 1) / 2
