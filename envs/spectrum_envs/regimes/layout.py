"""One `Layout` for all the levels of a market that moves, and the decision points of its told form."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.market import Layout, Metric
from spectrum_envs.fleets.layout import context_bins
from spectrum_envs.regimes.averaging import averaged
from spectrum_envs.regimes.course import ONCE, RANDOM
from spectrum_envs.regimes.dynamics import Parameters, State, moving_dynamics

if TYPE_CHECKING:
    from spectrum_envs.regimes.market import Moving

MAX_POINTS = 2_000_000
"""Decision points over all levels."""
_LEVEL_NAME = "regimes.level"
_POSITION_NAMES = ("regimes.position_high", "regimes.position_low")


def moving_layout(market: "Moving") -> Layout:
    layouts, course = market.prepared.layouts, market.course
    first, rows = layouts[0], [layout.row for layout in layouts]
    names, contexts = _context(market)
    positions = _POSITION_NAMES if market.is_told and course.order != RANDOM else ()
    if market.is_told:  # A table needs only the level.
        levels = (*[0] * len(market.features), len(layouts), *[0] * len(positions))
        bins = tuple(count or 1 for count in levels)
    else:
        levels, bins = (0,) * len(names), context_bins(len(names))
    alike = len({row[: first.blocks[0].skip].tobytes() for row in rows}) == 1
    random, draws = course.order == RANDOM, course.order != ONCE and len(layouts) > 1
    with np.errstate(divide="ignore"):
        spans = 1 / np.log1p(-1 / course.steps) if random else np.zeros(0)
    return Layout(
        dynamics=moving_dynamics(first.dynamics, first.blocks, market.base.regime_rules.carry_over, alike, bool(names)),
        parameters=Parameters(
            order=course.order,
            draws=draws,
            constant=market.constant,
            own_features=market.own_features,
            tells_position=bool(positions),
            levels=course.levels,
            ends=np.cumsum(course.shares) if random else course.ends,
            spans=spans,
            starts=np.cumsum([0, *map(len, rows)]),
            contexts=contexts,
            rows=np.concatenate(rows),
        ),
        state=State.zeros(own=first.state_size),
        streams=max(int(draws), *(layout.streams for layout in layouts)),
        action_space=first.action_space,
        levels=(*first.levels, *levels),
        bins=(*first.grid, *bins),
        info_keys=first.info_keys,
        feature_names=(*first.feature_names, *names, *positions),
        action_names=first.action_names,
        rate=_rate(market),
        metrics=_metrics(market),
    )


def told_points(market: "Moving") -> tuple[Observations, Flags | None] | None:
    """Each level's decision points in turn. Only where the level is visible can their masks differ."""
    first = market.levels[0].decision_points()
    if first is None or len(market.members) * len(first[0]) > MAX_POINTS:
        return None
    own = [first, *(level.decision_points() for level in market.levels[1:] if market.features)]
    listed = [points for points in own if points and np.array_equal(points[0], first[0])]
    if len(listed) < len(own):
        return None
    count, added = len(listed[0][0]), len(market.layout.levels) - market.own_features
    contexts = _context(market)[1]
    contexts = np.pad(contexts, ((0, 0), (0, added - contexts.shape[1])))
    observations = np.hstack([np.tile(listed[0][0], (len(contexts), 1)), np.repeat(contexts, count, axis=0)])
    masks = [points[1] for points in listed if points[1] is not None] * (len(contexts) // len(listed))
    return observations.astype(np.float32), np.concatenate(masks) if masks else None


def _rate(market: "Moving") -> float:
    """Where episodes end by themselves it is their length, which all levels share."""
    return market.course.clock if np.ptp(market.course.clocks) else market.prepared.layouts[0].rate


def _context(market: "Moving") -> tuple[list[str], Floats]:
    """The features that depend on the level alone: their names, and a row for each level."""
    own, count = market.prepared.layouts[0].feature_names, len(market.members)
    names = [f"level.{feature.name}" if feature.name in own else feature.name for feature in market.features]
    if not market.is_told:
        return names, market.member_contexts
    return [*names, _LEVEL_NAME], np.column_stack([market.member_contexts, np.arange(count) / max(count - 1, 1)])


def _metrics(market: "Moving") -> tuple[Metric, ...]:
    """A scale that differs by level is a clock, perhaps over a rate. It becomes that of the levels' mean rates."""
    by_metric = list(zip(*(layout.metrics for layout in market.prepared.layouts), strict=True))
    if all(len(set(each)) == 1 for each in by_metric):
        return market.prepared.layouts[0].metrics
    mean = (market.usual if market.why_no_average else averaged(market.levels, market.course.time_shares)).layout
    return tuple(
        each[0] if len(set(each)) == 1 else usual._replace(scale=usual.scale * _rate(market) / mean.rate)
        for each, usual in zip(by_metric, mean.metrics, strict=True)
    )
