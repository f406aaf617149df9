"""Independent copies of a user's callable or agent, with whatever memory it keeps."""

import copy
import functools
import random
from contextlib import suppress
from typing import Any

import numpy as np

from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import MAX_BYTES
from spectrum_experiments.players.models import descends_from
from spectrum_experiments.players.pickling import Copier

MAX_COPY_BYTES = 16 * 2**20

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
NEVER_COPIED = {
    "_io._IOBase",
    "_thread.lock",
    "_thread.RLock",
    "builtins.code",
    "builtins.module",
    "builtins.type",
    "functools._lru_cache_wrapper",
    "numba.core.dispatcher.Dispatcher",
    "stable_baselines3.common.vec_env.base_vec_env.VecEnv",
}
"""What every copy of an agent shares with its original; by qualified name, since most cannot be imported cheaply."""
# None of these holds an episode's memory.
_SHARED = NEVER_COPIED | {
    "stable_baselines3.common.base_class.BaseAlgorithm",
    "stable_baselines3.common.policies.BasePolicy",
    "torch._C.Generator",
}


class Snapshot:
    """An object as it is now. The object itself stands in for copies that cannot be made.

    Random generators are not copied, or every copy would draw the same numbers.
    """

    def __init__(self, target: Any) -> None:
        self._target = target
        self._copier: Copier | None = None
        with suppress(Exception):  # Pickling can raise anything.
            copier = Copier(target, _is_shared, MAX_COPY_BYTES)
            copier.copy()
            self._copier = copier

    @property
    def copyable(self) -> bool:
        return self._copier is not None

    def copies(self, count: int) -> list[Any]:
        if self._copier is None:
            return [self._target] * count
        most = MAX_BYTES // len(self._copier.contents)
        if count > most:
            raise SpectrumError(
                f"{count} copies of this agent, one an episode, need more than {MAX_BYTES >> 30} GB: "
                f"use at most {most} episodes, or subclass spectrum_envs.Agent"
            )
        return [self._copier.copy() for _ in range(count)]

    def exact_copy(self) -> Any:
        """A copy with copies of the generators too, so that two such copies should act alike."""
        if self._copier is None:
            return self._target
        generators = {key: part for key, part in self._copier.shared.items() if isinstance(part, _GENERATORS)}
        return self._copier.copy({key: _duplicate(part) for key, part in generators.items()})


@functools.cache
def _is_shared(kind: type) -> bool:
    return issubclass(kind, _GENERATORS) or descends_from(kind, _SHARED)


def _duplicate(generator: Any) -> Any:
    return generator if isinstance(generator, random.SystemRandom) else copy.deepcopy(generator)
