"""Which `Process` describes a market that moves. One that would be too large is refused before it is built."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.regimes.stepping import Stepper
from spectrum_baselines.core.regimes.switching import SwitchingListed, SwitchingProcess
from spectrum_baselines.core.regimes.timetable import TimetabledProcess
from spectrum_baselines.core.solvers import NoReferenceError
from spectrum_baselines.core.suite import Suite, episode_length
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM, Course
from spectrum_envs.regimes.layout import MAX_POINTS
from spectrum_envs.regimes.market import Moving

MAX_OPTIONS = 50_000_000
"""Over all levels, as `Chooser.work` counts them."""
MAX_SWITCHES = 20_000_000
"""Moves from a state of one level to a state of another."""
MAX_WORK = 3e10
"""Multiplications in one pass over a shift or a trace, which take about a minute."""
_EPISODES_IN_TAIL = 20

Process = SwitchingProcess | SwitchingListed | TimetabledProcess


def process_of(market: Moving, levels: Sequence[Suite[Any]], max_episode_steps: int) -> Process:
    """`market` is told its level. A `TooLargeError` says why there is none."""
    first, course = levels[0].finite_process, market.course
    if first is None or not first.can_choose:
        raise NoReferenceError(f"{market.env_id} has no solver for regimes, so compare the agents' values")
    shape, stepper = first.wait.triggers.shape, Stepper(first, 0.0)
    _refuse_beyond(MAX_POINTS, len(levels) * shape[1], "states", "use fewer levels or a lower regimes.resolution")
    _refuse_beyond(MAX_OPTIONS, len(levels) * stepper.chooser.work, "options", "use fewer levels or fewer prices")
    if course.order != RANDOM:
        course = _scored_course(market, first.continuing, max_episode_steps)
        work = course.length * stepper.work
        _refuse_beyond(MAX_WORK, work, "multiplications in one pass", "use a shorter trace or regimes.durations")
    parts: list[Any] = [suite.finite_process for suite in levels]
    if not all(part and part.markov and part.wait.triggers.shape == shape for part in parts):
        raise NoReferenceError("the observation and the level are not this market's whole state under regimes")
    if course.order == RANDOM:
        return switching_process(market, parts, max_episode_steps)
    lasting = course.order == ONCE and not (first.continuing and max_episode_steps)
    return TimetabledProcess(market, parts, course, lasting)


def switching_process(
    market: Moving, parts: Sequence[Any], max_episode_steps: int
) -> SwitchingProcess | SwitchingListed:
    """That of levels which follow `Course.switching`, whatever their order."""
    listed = isinstance(parts[0], ListedProcess)
    moves = parts[0].pairs().moves if listed else parts[0].wait.triggers
    switches = int(np.count_nonzero(market.course.switching)) * moves.nnz
    _refuse_beyond(MAX_SWITCHES, switches, "moves between levels", "use fewer levels")
    return SwitchingListed(market, parts).truncated(max_episode_steps) if listed else SwitchingProcess(market, parts)


def _scored_course(market: Moving, continuing: bool, max_episode_steps: int) -> Course:
    """A shift lasts as long as an episode, or where that is not known, far longer than one is likely to."""
    course = market.course
    if course.order == LOOP:
        return course
    if continuing:
        return course.over(max_episode_steps or course.length)
    if ending := market.own_ending():
        return course.over(ending.steps)
    tail = _EPISODES_IN_TAIL * episode_length(market.levels[-1], max_episode_steps)
    return course.over(int(course.starts[-1]) + tail)


def _refuse_beyond(limit: float, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise NoReferenceError(f"these regimes have {count:.3g} {what}, and the limit is {limit:.3g}: {remedy}")
