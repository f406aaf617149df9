"""The record of a wrapper that its space carries. Models keep their spaces, in a zip too, and so the record."""

from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.errors import SpectrumError

_RECORD, _VERSION = "spectrum_wrapper", 2
MEMORY = "spans"
"""The key that marks a record of `Memory`. Only those are of version 2, so that earlier releases read the others."""


def recorded(space: spaces.Box, **facts: Any) -> spaces.Box:
    """The space, with a record that any wrapper with a space of its own drops."""
    setattr(space, _RECORD, {"version": 2 if MEMORY in facts else 1} | facts)
    return space


def recorded_in_dtype(space: spaces.Box, **facts: Any) -> spaces.Box:
    """The space, with a record that also survives Gymnasium's wrappers, which give their new space the same dtype.

    `RescaleAction(env, -1, 1)` needs it: without the record, its space would pass for that of a continuous face.
    """
    record = getattr(recorded(space, **facts), _RECORD)
    space.dtype = np.dtype(np.float32, metadata={_RECORD: record})
    return space


def record_of(space: object) -> dict[str, Any] | None:
    """None unless the space is that of one of our wrappers."""
    in_dtype = getattr(getattr(space, "dtype", None), "metadata", None) or {}
    record = getattr(space, _RECORD, None) or in_dtype.get(_RECORD)
    if record and record["version"] > _VERSION:
        raise SpectrumError("this model was trained behind a wrapper of a newer spectrum-gym: upgrade spectrum-gym")
    return record
