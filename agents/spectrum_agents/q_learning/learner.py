"""The two learners: `q-learning`, on tiles with replay, and `q-learning-paper`, on a plain table."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_agents.kit.actions import choices_of
from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.kit.memory import MemoryOption
from spectrum_agents.learner import BuiltInTask, Learner, SavableAgent, Snapshot
from spectrum_agents.q_learning import training
from spectrum_agents.q_learning.settings import QSettings
from spectrum_agents.q_learning.table import MAX_ENTRIES, GreedyQ, OnlineQ, table_fits
from spectrum_agents.q_learning.tiles import MOST_CHOICES, PricedQ, TiledQ, tiles_of
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Layout
from spectrum_envs.core.seeds import Purpose, lane_seeds

_SNAPSHOTS = 160
_FEW_CHOICES = 64


def _require_table(layout: Layout, settings: QSettings) -> None:
    if settings.tiles or not table_fits(layout):
        raise SpectrumError(
            f"online=True needs a table, of Discrete actions and at most {MAX_ENTRIES:,} entries: "
            "pass --option online=false to train beforehand"
        )


class _Q(MemoryOption):
    _memory_level = 0

    def parse(self, settings: Mapping[str, Any]) -> QSettings:
        return QSettings.parse(settings)

    def feature_parts(self, layout: Layout, settings: QSettings) -> list[int]:
        return list(layout.grid) if table_fits(layout) else []

    def learns_while_scored(self, settings: Mapping[str, Any]) -> bool:
        return bool(settings.get("online"))

    def _learn(self, task: BuiltInTask, settings: QSettings, seed: int) -> SavableAgent | Snapshot:
        if not settings.online:
            return training.learn(task, settings, seed)
        _require_table(task.layout, settings)
        return Snapshot({})  # `agent` makes the player from the settings alone.

    def _agent(self, layout: Layout, settings: QSettings, weights: Mapping[str, Array]) -> Agent:
        choices = choices_of(layout.action_space)
        if settings.online:
            _require_table(layout, settings)
            return OnlineQ(layout, settings)
        if {"q", "table", "ordered", "multipliers", "feedback", "margin"} <= weights.keys():
            priced = weights["multipliers"].size
            if weights["ordered"].shape == (len(choices),) and priced in (0, len(layout.constraints)):
                tiles = training.coding(layout.levels, layout.grid, layout.action_space, weights)
                if weights["q"].shape == (tiles.rows, tiles.width * (1 + priced)):
                    greedy = TiledQ(tiles, weights["q"])
                    return PricedQ(greedy, weights) if priced else greedy
        elif "tiles" in weights:
            tiles = tiles_of(layout.levels, choices, None, False)
            if weights["tiles"].shape == (tiles.rows, tiles.width):
                return TiledQ(tiles, weights["tiles"])
        elif np.shape(weights.get("values", ())) == (layout.table_size, layout.mask_size):
            return GreedyQ(layout, weights["values"])
        raise SpectrumError(
            "the saved Q table does not match this market's states, actions or constraints: train a new agent on it"
        )


class QLearning(_Q):
    def fits(self, layout: Layout) -> bool:
        return bool(layout.choices.max() <= MOST_CHOICES)

    def preference(self, layout: Layout) -> float:
        """Components of few choices, then continuous ones. A long list of choices may hide several components."""
        most = layout.choices.max()
        return 1 if not most else 2 if most <= _FEW_CHOICES else 0

    def configured(self, settings: Mapping[str, Any]) -> Learner:
        return _Online() if settings.get("online") else self


class _Online(QLearning):
    def preference(self, layout: Layout) -> float:
        return table_fits(layout)


class PaperQLearning(_Q):
    def fits(self, layout: Layout) -> bool:
        return table_fits(layout)

    def notes(self, layout: Layout, settings: QSettings) -> tuple[str, ...]:
        if settings.online or not _beyond_the_paper(layout, settings):
            return ()
        return ("Trained as q-learning is, with replay, since the paper's table has no tiles, memory or multipliers.",)

    def learn(self, task: BuiltInTask, settings: QSettings, seed: int) -> SavableAgent | Snapshot:
        if settings.online or _beyond_the_paper(task.layout, settings):
            return super().learn(task, settings, seed)
        learner, steps, checkpoints = OnlineQ(task.layout, settings), task.steps, Checkpoints(task.steps)
        rollout = task.make_rollout(learner, lane_seeds(seed, Purpose.TRAINING, 1), seed, task.time_limit, restart=True)
        values = learner.values(0)
        total, counts = np.zeros((2, *values.shape))
        for start, end in itertools.pairwise(np.unique(np.linspace(0, steps, _SNAPSHOTS + 1).astype(int)).tolist()):
            rollout.play(end - start)
            values = learner.values(0)
            if end >= (1 - settings.averaging) * steps:
                known = np.isfinite(values)
                total += np.where(known, values, 0.0)
                counts += known
                values = np.divide(total, counts, out=values, where=known)
            if checkpoints.due(end):
                task.checkpoint(Snapshot({"values": values}))
        return Snapshot({"values": values})


def _beyond_the_paper(layout: Layout, settings: QSettings) -> bool:
    """Whether the settings want tiles, memory or constraints, which the plain table lacks."""
    return bool(settings.tiles or settings.memory or (settings.lagrangian and layout.constraints))
