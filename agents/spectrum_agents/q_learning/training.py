"""The loop of Q-learning: play on many lanes, store the steps, and replay them."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from spectrum_agents.kit.actions import choices_of, ordered_components
from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.kit.exploring import Explorer
from spectrum_agents.kit.memory import recall_of
from spectrum_agents.kit.multipliers import Feedback
from spectrum_agents.learner import Task
from spectrum_agents.q_learning.replay import Rates, Replay
from spectrum_agents.q_learning.settings import QSettings
from spectrum_agents.q_learning.tiles import MAX_WEIGHTS, PricedQ, TiledQ, Tiles, tiles_of
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array

_ROUNDS = 256
_WAVES, _WAVES_IF_UNSTATED = 6, 12
"""The functions along a scale of actions, and their number in weights that earlier releases saved."""
_GAIN_STEP = 0.002
_MARGIN, _FEEDBACK, _FLEET_STARTS = 0.35, 0.016, (2.5, 5.0)
"""The `margin`, `gain` and `starts` of the multipliers' `Feedback`."""
_NO_MASKS = np.array(False)


class _Trust(NamedTuple):
    """How far learning relies on Q, which depends on whether the features are few enough to be tiled together."""

    discount: float
    trace: float
    value_pace: float
    head_pace: float
    """Factors on the step sizes."""
    stretch_gains: bool


_JOINED = _Trust(discount=0.999, trace=0.4, value_pace=1.0, head_pace=1.0, stretch_gains=True)
_SUMMED = _Trust(discount=0.98, trace=0.8, value_pace=1 / 2, head_pace=1 / 6, stretch_gains=False)
"""Q is then a sum of one coarse term for each feature. It is too crude to look far ahead, each weight stands for states
that have little in common, and the gain of a stretch would soak up what V misses, such as a growing backlog."""
_TABLE = _JOINED._replace(head_pace=0.3)
"""One row takes the whole of a step, which tiles would share."""


def coding(sizes: tuple[int, ...], bins: tuple[int, ...], space: spaces.Space, weights: Mapping[str, Array]) -> Tiles:
    """The tiles of these `weights`. A feature with one bin is ignored."""
    levels = tuple(1 if count == 1 else size for size, count in zip(sizes, bins, strict=True))
    table, ordered = bool(weights["table"]), tuple(weights["ordered"].tolist())
    waves, remembered = int(weights.get("waves", _WAVES_IF_UNSTATED)), int(weights.get("remembered", 0))
    return tiles_of(bins if table else levels, choices_of(space), ordered, table, waves, remembered)


def learn(task: Task, settings: QSettings, seed: int) -> PricedQ:
    choices, priced = choices_of(task.action_space), len(task.constraints) * settings.lagrangian
    form = {"ordered": np.array(ordered_components(task)), "table": np.array(settings.tiles is False)}
    form |= {"waves": np.array(_WAVES), "remembered": np.array(recall.shown if (recall := recall_of(task)) else 0)}
    tiles = coding(task.feature_sizes, task.feature_bins, task.action_space, form)
    if tiles.rows * tiles.width * (1 + priced) > MAX_WEIGHTS or (form["table"] and 0 in task.feature_bins):
        remedy = "pass --option tiles=true" if form["table"] else "use fewer choices, or the learner model-based"
        raise SpectrumError(f"Q-learning needs more than {MAX_WEIGHTS:,} weights on {task.name}: {remedy}")
    mean_q, feedback = np.zeros((tiles.rows, tiles.width * (1 + priced))), Feedback.untrained(task, priced, _MARGIN)

    def agent() -> PricedQ:
        return PricedQ(TiledQ(tiles, mean_q), form | feedback.arrays() | {"q": mean_q})

    player, explorer, rng = TiledQ(tiles, mean_q), Explorer(task, seed, feedback), np.random.default_rng(seed)
    lanes, length = explorer.lanes, explorer.length
    player.reset(task.observation_space, task.action_space, lanes, seed)
    state, replay = player.recall(slice(None)), Replay(player, explorer.seen, length, sum(choices))
    checkpoints, averaged = Checkpoints(task.steps, end=length * lanes), 0
    trust = _JOINED if tiles.joined else _SUMMED
    sizes = _StepSizes(task, settings, priced, _TABLE if form["table"] else trust)

    for start, end in itertools.pairwise(np.unique(np.linspace(0, length, _ROUNDS + 1).astype(int)).tolist()):
        state.exploration[:] = explorer.exploration(min(settings.tile_exploration, 1 / len(choices)), start / length)
        for _ in range(start, end):
            masks = explorer.masks()
            paid, ended, terminal = explorer.step(player.act(explorer.seen, masks))
            masks = _NO_MASKS if masks is None else masks
            played = {"chosen": state.chosen, "best": state.best, "chance": state.exploration}
            replay.add(explorer.seen, masks=masks, **played, paid=paid, ended=ended, terminal=terminal)
            if priced:
                state.multipliers[:] = explorer.multipliers
            sizes.terminates = sizes.terminates or bool(terminal.any())

        sizes.note(replay.rows.paid[:, replay.since(start) : replay.count].reshape(-1, 1 + priced), 1 - start / end)
        variances, done = sizes.variances, end / length
        feedback.set_rates(settings.multiplier_rate * _FEEDBACK, variances[0] ** 0.5, variances[1:], end * lanes)
        replay.learn(int(sizes.replays * (end - start) * lanes), sizes.rates(done), rng)

        averaged = averaged + 1 if done > 1 - settings.averaging else 0
        mean_q += (player.model.weights - mean_q) * 2 / max(averaged + 1, 2)
        feedback.multipliers += (explorer.multipliers - feedback.multipliers) * 2 / max(averaged + 1, 2)
        if checkpoints.due(end * lanes):
            task.checkpoint(agent())
    if task.cells > 1:
        feedback.suit_fleet(task, _FLEET_STARTS)
    return agent()


class _StepSizes:
    """How many updates to make and how large, by the length of the run and by what its steps have paid."""

    def __init__(self, task: Task, settings: QSettings, priced: int, trust: _Trust) -> None:
        self._settings, self._size = settings, max(task.steps / 2**17, 1.0)
        self._trust = trust if settings.tile_discount is None else trust._replace(discount=settings.tile_discount)
        self.replays = settings.replays / self._size**0.5
        self.variances, self._spread, self.terminates = np.zeros(1 + priced), 0.0, False

    def note(self, paid: Array, share: float) -> None:
        """`paid` has a row for each of the latest steps, which are this `share` of all so far."""
        self.variances += share * (paid.var(axis=0) - self.variances)
        # Gains set the size of what the heads must learn. Rare penalties would make it seem larger, and be fitted.
        surplus = paid[:, 0] - np.median(paid[:, 0])
        self._spread += share * ((surplus.clip(0).mean() or -surplus.mean()) - self._spread)

    def rates(self, done: float) -> Rates:
        settings, trust = self._settings, self._trust
        cooling, gain_step = min(2.1 - 2 * done, 1.0), _GAIN_STEP * (not self.terminates)
        return Rates(
            value=settings.tile_step * trust.value_pace * cooling,
            head=settings.tile_head_step * trust.head_pace * cooling * self._spread**2 * min(self._size**0.25, 2),
            discount=trust.discount,
            trace=trust.trace,
            gain=gain_step,
            stretch_gain=gain_step * trust.stretch_gains,
        )
