"""An agent's observations and actions, converted between the units of two markets with the same sizes."""

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.actions import component_for
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.market import Market
from spectrum_envs.core.scales import Scale
from spectrum_envs.core.table import TablePolicy, points_on_grid, state_indices


class _Conversion:
    """From rows of shares on some scales to rows on others, which go by the same names and may be fewer."""

    def __init__(self, given: dict[str, Scale], wanted: dict[str, Scale]) -> None:
        places = {name: place for place, name in enumerate(given)}
        self._sources = [places[name] for name in wanted]
        self._changed: dict[tuple[Scale, Scale], list[int]] = {}
        for place, (name, scale) in enumerate(wanted.items()):
            if scale != given[name]:
                self._changed.setdefault((given[name], scale), []).append(place)

    @property
    def changed_places(self) -> list[int]:
        return [place for places in self._changed.values() for place in places]

    def __call__(self, rows: Array) -> Floats:
        shares = np.asarray(rows, float)[:, self._sources]
        for (given, wanted), places in self._changed.items():
            shares[:, places] = wanted.shares(given.amounts(shares[:, places])).clip(0, 1)
        return shares


def translated_table(table: TablePolicy, source: Market, target: Market, points: Observations) -> TablePolicy:
    """The table for the target's decision `points`, on any face."""
    own_points, layout = source.decision_points(), source.layout
    assert own_points
    seen = _Conversion(target.units.scales, source.units.scales)(points).astype(np.float32)
    rows = points_on_grid(own_points[0], layout)[state_indices(seen, layout.grid)].astype(np.int64)
    actions = table.actions[rows]
    if not source.units.same_actions(target.units):
        actions = target.units.encode(source.units.intended(source.units.decode(actions)))
    return TablePolicy(target, actions, table.weights[rows])


class Translated(Agent):
    """Any agent, where the two markets have one action space."""

    def __init__(self, agent: Agent, source: Market, target: Market) -> None:
        self._agent, self.stationary = agent, agent.stationary
        self._source, self._target = source.units, target.units
        self._features = _Conversion(target.units.scales, source.units.scales)
        self._same_actions = source.units.same_actions(target.units)
        self._components = _Conversion(source.units.component_scales, target.units.component_scales)

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent.reset(spaces.Box(0.0, 1.0, (len(self._source.scales),), np.float32), action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        actions = self._agent.act(self._features(observations).astype(np.float32), masks)
        if self._same_actions:
            return actions
        if masks is not None or not self._source.component_scales:
            return self._target.action(**self._source.intended(self._source.choice(actions)))
        # A box with many components, of which few differ, is quicker to convert in place.
        played, changed = np.clip(actions, -1, 1).astype(np.float32), self._components.changed_places
        played[:, changed] = component_for(self._components((played + 1.0) / 2)[:, changed], -1)
        return played

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        self._agent.observe(self._features(observations).astype(np.float32), rewards, info)
