"""Tile coding of any market's observations and actions, and the agents that play by it.

Saved weights are read through these tiles, so a change to them needs a new name for the weights.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_agents.kit.actions import GRID, MOST_UNORDERED, waves
from spectrum_agents.kit.multipliers import Feedback
from spectrum_agents.learner import SavableAgent
from spectrum_agents.q_learning.tile_kernels import BEHAVIOUR, Column, Cut, Head, Lane, Model, Option, Tiling
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.compile.views import view
from spectrum_envs.core.fields import records
from spectrum_envs.core.kernel_agent import KernelAgent

MAX_WEIGHTS = 20_000_000
MOST_CHOICES = 200_000

_MOST_OPTIONS = 129
_WAVE_DECAY = 1.3
_ACTION_TILES = (3, 5, 9, 16)
_ALONE, _AMONG_MANY, _PAIRED = (2, 4, 7, 12, 24), (2, 7), 5
_MOST_JOINED = 9
_JOINED_TILINGS = 4
_BIAS, _MEMORY_SHARE = 0.3, 0.4
"""The share of a step that goes to the tile which all states have, and the share of the rest that goes to memory."""
_MEMORY_SLICES = 3
_GOLDEN = (5**0.5 - 1) / 2


class Tiles:
    """The tilings of a market's features, and the functions of each action component that a tile weighs.

    `ordered` says of each component whether neighbouring choices are alike. None gives the coding of the weights
    named `tiles`, which earlier releases saved. With `table`, the only tiling has a tile for each of `levels`.
    A scale has at most `most_waves` functions. The last `remembered` features are those of memory.
    """

    def __init__(
        self,
        levels: tuple[int, ...],
        choices: tuple[int, ...],
        ordered: tuple[bool, ...] | None,
        table: bool,
        most_waves: int = 0,
        remembered: int = 0,
    ) -> None:
        self.cuts: list[Cut] = []
        self.tilings: list[Tiling] = []
        self.heads: list[Head] = []
        self.options: list[Option] = []
        self.columns = [Column(first=0, end=0, first_term=0)]
        self.terms: list[float] = []
        self.rows, self._most_waves = 0, most_waves
        own = levels[: len(levels) - remembered]
        self.joined = table or ordered is None or sum(count != 1 for count in own) <= _MOST_JOINED
        """Whether any tiling is of all the market's features together."""
        for k, count in enumerate(choices):
            self._add_head(count, sum(choices[:k]), len(choices) > 1, None if ordered is None else ordered[k])
        if table:
            self._add_tiling(levels, dict(enumerate(levels)), 1.0)
            return
        groups = list(_groups(own, _ALONE if self.joined else _AMONG_MANY, 2**16 // self.width))
        memory_share = (1 - _BIAS) * _MEMORY_SHARE if remembered else 0.0
        for group in groups:
            self._add_tiling(levels, group, (1 - _BIAS - memory_share) / len(groups))
        for feature in range(len(own), len(levels)):
            self._add_tiling(levels, {feature: _MEMORY_SLICES}, memory_share / remembered)
        self._add_tiling(levels, {}, _BIAS if groups else 1.0)

    @property
    def width(self) -> int:
        return len(self.columns)

    def _add_tiling(self, levels: tuple[int, ...], bins: dict[int, int], share: float) -> None:
        tiles = 1
        for feature, wanted in bins.items():
            if 0 < levels[feature] <= wanted + 1:
                cut = Cut(feature=feature, scale=levels[feature] - 1, offset=0.5, bins=levels[feature])
            else:
                cut = Cut(feature=feature, scale=wanted, offset=(len(self.cuts) + 1) * _GOLDEN % 1, bins=wanted + 1)
            self.cuts.append(cut)
            tiles *= cut.bins
        self.tilings.append(Tiling(end_cut=len(self.cuts), first_row=self.rows, share=share))
        self.rows += tiles

    def _add_head(self, choices: int, first_entry: int, thinned: bool, ordered: bool | None) -> None:
        """`choices` is 0 for a continuous component."""
        if choices:
            actions = np.linspace(0, choices - 1, min(choices, _MOST_OPTIONS) if thinned else choices).round()
        else:
            actions = np.linspace(-1, 1, GRID)
        count, first = len(actions), len(self.options)
        first_column = self.width
        if ordered:
            columns = [(0, wave) for wave in waves(count, self._most_waves, _WAVE_DECAY).T]
        else:
            columns = list(_action_tiles(count, shared=ordered is None and count > MOST_UNORDERED))
        for start, terms in columns:
            self.columns.append(Column(first=first + start, end=first + start + len(terms), first_term=len(self.terms)))
            self.terms += terms.tolist()
        self.heads.append(
            Head(
                first=first, end=first + count, first_column=first_column, end_column=self.width, ordered=bool(ordered)
            )
        )
        self.options += records(Option, action=actions, mask_entry=first_entry + actions if choices else [-1] * count)


def _action_tiles(count: int, shared: bool) -> Iterator[tuple[int, Floats]]:
    """The first option and the terms of each option's own column, and then of stretches that are `shared`."""
    own = np.arange(count)
    wide = [(own * min(tiles / count, 1) + tiles * _GOLDEN % 1).astype(int) for tiles in _ACTION_TILES if shared]
    for tile_of in [own, *wide]:
        for start, length in zip(*np.unique(tile_of, return_index=True, return_counts=True)[1:], strict=True):
            yield int(start), np.ones(length)


def _groups(levels: tuple[int, ...], alone: tuple[int, ...], most_rows: int) -> Iterator[dict[int, int]]:
    """Each tiling's features, and the slices of each: every feature alone, and a few also in pairs and together."""
    features = [feature for feature, count in enumerate(levels) if count != 1]
    for feature in features:
        for slices in alone:
            yield {feature: slices}
            if 0 < levels[feature] <= slices + 1:
                break
    if 1 < len(features) <= _MOST_JOINED:
        for pair in itertools.combinations(features, 2):
            yield dict.fromkeys(pair, _PAIRED)
        for slices in range(_ALONE[-1], 0, -1):
            joined = {feature: slices if levels[feature] else min(slices, 3) for feature in features}
            if math.prod(min(levels[i] or math.inf, count + 1) for i, count in joined.items()) <= most_rows:
                yield from [joined] * _JOINED_TILINGS
                break


tiles_of = functools.lru_cache(maxsize=8)(Tiles)


class TiledQ(KernelAgent):
    """Plays the best options by `weights`, which has a row a tile."""

    stationary = True

    def __init__(self, tiles: Tiles, weights: Floats) -> None:
        parts = {name: getattr(tiles, name) for name in ("cuts", "tilings", "heads", "options", "columns")}
        lane = Lane.zeros(
            multipliers=weights.shape[1] // tiles.width - 1,
            chosen=len(tiles.heads),
            best=len(tiles.heads),
            rows=len(tiles.tilings),
            sums=weights.shape[1],
            worth=len(tiles.options),
        )
        super().__init__(BEHAVIOUR, Model(weights=weights, terms=np.array(tiles.terms), **parts), lane)

    @property
    def model(self) -> Any:
        """The `Model` that the kernels read."""
        return view(self.blocks[0], self.parameters, self.parameters)


class PricedQ(SavableAgent):
    """A `TiledQ` whose multipliers go on following the costs in each lane, and so adapt to each cell of a fleet."""

    def __init__(self, greedy: TiledQ, weights: Mapping[str, Array]) -> None:
        self.greedy, self.weights = greedy, dict(weights)
        self.stationary = not weights["multipliers"].size

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self.greedy.reset(observation_space, action_space, lanes, seed)
        self.greedy.recall(slice(None)).multipliers[:] = self.weights["multipliers"]

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        return self.greedy.act(observations, masks)

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        if not self.stationary:
            multipliers = self.greedy.recall(slice(None)).multipliers
            multipliers[:] = Feedback.load(self.weights).follow(multipliers, info["costs"])
