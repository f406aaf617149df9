"""The options that a plan chooses among, for each component of an action, and the steps that were played with them."""

from typing import NamedTuple, Self

import numpy as np
from gymnasium import spaces

from spectrum_agents.kit.actions import GRID, choices_of, ordered_components, waves
from spectrum_agents.kit.replay import History
from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Array, Flags, Observations

MOST_OPTIONS = 128
"""A longer scale is thinned to this many."""
_WAVES = 10
"""The terms that stand for the options of a scale."""
_NEAR_ODDS, _NEAR_PARTS = 4, 10
"""On a scale, a bell this high and one part in this many wide puts half of the exploration near the best option."""
_FEWEST_STEPS = 64
"""Of each lane, the store holds this many however large a step is."""
_OTHER_BYTES = 24
"""Room in a stored step for its chance, its two flags and a belief."""


class Options(NamedTuple):
    """Arrays by component and option, padded to the most options."""

    actions: Array
    entries: Array
    """Each option's place in the env's masks."""
    exists: Flags
    ordered: Flags
    """By component alone: whether it is a scale."""
    basis: Array
    """It has a last axis of terms, of which advantages are sums."""

    @classmethod
    def of(cls, task: Task) -> Self:
        choices, ordered = choices_of(task.action_space), ordered_components(task)
        counts = [min(count or GRID, MOST_OPTIONS) if ordered[k] else count for k, count in enumerate(choices)]
        exists = np.arange(max(counts)) < np.array(counts)[:, None]
        actions, entries, blocks = np.zeros(exists.shape), np.zeros(exists.shape, int), []
        for k, count in enumerate(counts):
            place = np.linspace(0, 1, count)
            actions[k, :count] = (place * (choices[k] - 1)).round() if choices[k] else 2 * place - 1
            entries[k] = sum(choices[:k]) + actions[k] * bool(choices[k])
            padding = (k, len(counts) - k - 1), (0, max(counts) - count), (0, 0)
            blocks.append(np.pad(_terms(count, ordered[k])[None], padding))
        return cls(actions, entries, exists, np.array(ordered), np.concatenate(blocks, axis=2, dtype=np.float32))

    @property
    def components(self) -> int:
        return len(self.exists)

    @property
    def flat_basis(self) -> Array:
        """A row for each option of each component."""
        return self.basis.reshape(self.exists.size, -1)

    def allowed(self, masks: Flags | None, lanes: int) -> Flags:
        return self.exists[None].repeat(lanes, axis=0) if masks is None else masks[:, self.entries] & self.exists

    def played(self, chosen: Array, space: spaces.Space) -> Array:
        """The env's actions for a row of options a lane."""
        actions = self.actions[np.arange(chosen.shape[1]), chosen]
        return np.asarray(actions, space.dtype).reshape(len(chosen), *(space.shape or ()))


def _terms(count: int, ordered: bool) -> Array:
    """A row an option. Each column has mean 0."""
    if ordered:
        return waves(count, _WAVES, decay=1, origin=0, order="C")
    return np.eye(count) - 1 / count if count > 1 else np.zeros((1, 0))


def best_allowed(worth: Array, allowed: Flags) -> Array:
    """By lane and component, the allowed option of the highest worth."""
    return np.where(allowed, worth.reshape(allowed.shape), -np.inf).argmax(axis=2)


def exploration_odds(options: Options) -> Array:
    """By component, best option and other option."""
    places = np.arange(options.exists.shape[1])
    distance = _NEAR_PARTS * (places[:, None] - places) / options.exists.sum(axis=1)[:, None, None]
    return (1 + _NEAR_ODDS * options.ordered[:, None, None] * np.exp(-(distance**2) / 2)).astype(np.float32)


class Steps(History):
    """Each step also has its `best` and `chosen` options, and the `chance` that a component explored."""

    def __init__(self, seen: Observations, outputs: int, length: int, options: Options) -> None:
        packed = -(-options.exists.size // 8)
        step_bytes = 4 * (seen.shape[1] + outputs + options.components) + packed + _OTHER_BYTES
        super().__init__(seen, outputs, length, step_bytes, _FEWEST_STEPS)
        self.allowed = self.zeros(np.uint8, packed)
        """Eight options a byte."""
        self.best, self.chosen = self.zeros(np.int16, options.components), self.zeros(np.int16, options.components)
        self.chance, self.beliefs = self.zeros(np.float32), self.zeros(np.float32, 0)

    def all_paid(self) -> Array:
        """The outputs of the steps that are held, a row each."""
        return self.paid[: self.count].reshape(-1, self.paid.shape[2])
