"""Arguments that are one number, or one for each of several things."""

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown


def one_each(name: str, value: float | tuple[float, ...], count: int, thing: str) -> Floats:
    """The argument `name` as `count` numbers: it is one number for all, or one for each `thing`."""
    if isinstance(value, tuple) and len(value) != count:
        raise SpectrumError(
            f"{name}={shown(list(value))} has length {len(value)}: pass one number, or {count}, one for each {thing}"
        )
    return np.full(count, value, float)
