"""Making markets into levels: alike in their spaces and sizes, on common scales, and giving nothing away."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.compile.views import view
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.fields import header_of
from spectrum_envs.core.market import AsLevel, Layout, Market
from spectrum_envs.fleets.cells import Cell
from spectrum_envs.fleets.layout import MAX_BYTES, misfit, spaces_of


class Levels(NamedTuple):
    """Laid out, with an entry for each level."""

    layouts: list[Layout]
    """Where the levels are to share the constant term of their rewards, these lack it."""
    constants: Floats
    """The term that each lacks."""
    clocks: Floats
    """The steps in a unit of time. Where episodes end by themselves, that unit is a step."""


def put_on_common_scales(levels: Sequence[Market], hidden: bool) -> None:
    """The `levels` must be newly made, since this fills in their cached properties."""
    arguments = [level.to_json() for level in levels]
    differing = [name for name, first in arguments[0].items() if any(own[name] != first for own in arguments)]
    role = AsLevel(hashlib.sha256(repr(arguments).encode()).hexdigest(), frozenset(differing if hidden else ()))
    for level in levels:
        vars(level)["as_level"] = role
    for name in levels[0].regime_rules.tops:
        tops = [getattr(level, name) for level in levels]
        if len({np.shape(top) for top in tops}) == 1:  # Otherwise their sizes differ, and they will be refused.
            largest = np.max(tops, axis=0)
            for level in levels:
                vars(level)[name] = largest if largest.ndim else largest.item()


def share_expectations(levels: Sequence[Market], usual: Market) -> None:
    """Give `usual`, which is newly made, the levels' scales, and give them what it expects."""
    for name in ("as_level", *usual.regime_rules.tops):
        vars(usual)[name] = getattr(levels[0], name)
    for name in usual.regime_rules.usual:
        for level in levels:
            vars(level)[name] = getattr(usual, name)


def laid_out(base: Market, cells: Sequence[Cell], hidden: bool) -> Levels:
    """Refuses a level that does not fit the first."""
    shares_constant = len(cells) > 1 and (hidden or base.regime_rules.constant is not None)
    layouts: list[Layout] = []
    constants, first_facts, first_shown = [], {}, {}
    for cell in cells:
        layout = cell.market.lay_out()
        if len(cells) * layout.row.nbytes > MAX_BYTES:
            raise SpectrumError(
                f"{len(cells)} such levels need more than {MAX_BYTES >> 20} MB: "
                f"use at most {MAX_BYTES // layout.row.nbytes}, by fewer 'levels' or a lower 'resolution'"
            )
        facts = _facts(cell.market, layout)
        parameters = view(layout.blocks[0], layout.row, layout.row)
        constant, revealed = cell.market.pay_for_events(parameters) if shares_constant else (0.0, {})
        given_away = revealed | {name: getattr(cell.market, name) for name in base.regime_rules.shown}
        if not layouts:
            first_facts, first_shown = facts, given_away
        for what in (key for key in facts if facts[key] != first_facts[key]):
            fault = misfit(base, cells[0], cell, what, lambda market: _facts(market, market.lay_out()))
            raise SpectrumError(f"{fault}, which all levels must share: give it one value, beside regimes")
        for name in (key for key in given_away if hidden and not np.array_equal(given_away[key], first_shown[key])):
            raise SpectrumError(
                f"{cell.where}: {name}={shown(given_away[name])} differs from the first level's, and this market "
                f"cannot keep it hidden: give all levels the same {name}, or set regimes.context to 'visible'"
            )
        layouts.append(layout)
        constants.append(constant)
    ending = cells[0].market.own_ending()
    continuing = ending.truncated if ending else base.episode_limit(None)
    return Levels(layouts, np.array(constants), np.array([layout.rate if continuing else 1.0 for layout in layouts]))


def _facts(market: Market, layout: Layout) -> dict[str, Any]:
    """What must be the same in two levels for a state of one to be a state of the other."""
    arrays = None if layout.state is None else header_of(layout.state).tobytes()
    ends_itself = not market.episode_limit(None)
    return spaces_of(layout) | {
        "the values that a feature takes": layout.levels,
        "the size of the state": (layout.state_size, arrays),
        "the length of an episode": (market.own_ending(), ends_itself and layout.rate),
        "a constraint": layout.constraints,
        **{
            f"the meaning of the state or the actions ({name})": np.asarray(getattr(market, name)).tolist()
            for name in market.regime_rules.fixed
        },
    }
