"""How much play a score rests on under regimes."""

import math
from collections.abc import Sequence

from spectrum_baselines.core.suite import Plan
from spectrum_envs.regimes.course import ONCE, RANDOM, Course

_LONGEST_LAP = 500_000
"""A longer trace is scored on stretches of it, each from a random sample."""
_FEWEST_LANES, _MOST_LANES, _STRETCH_LANES = 8, 4096, 256


def plan_over(course: Course, plans: Sequence[Plan], max_episode_steps: int) -> Plan:
    """From the levels' own `plans`. In place of a long run, a shift plays one episode, and a trace whole laps."""
    plan = Plan(
        lanes=min(own.lanes for own in plans),
        python_lanes=min(own.python_lanes for own in plans),
        steps=max(own.steps for own in plans),
        warmup=max(own.warmup for own in plans),
        paired_with_idle=all(own.paired_with_idle for own in plans),
        settles=all(own.settles for own in plans),
    )
    if not plan.warmup or course.order == RANDOM:
        return plan
    counts = plan.lanes, plan.python_lanes
    if course.order == ONCE:
        shorter = max(plan.steps / (max_episode_steps or course.length), 1)
        lanes, python_lanes = (min(int(count * shorter), _MOST_LANES) for count in counts)
        return Plan(lanes, python_lanes, paired_with_idle=plan.paired_with_idle)
    if course.length > _LONGEST_LAP:
        return plan._replace(lanes=max(plan.lanes, _STRETCH_LANES), python_lanes=_STRETCH_LANES)
    laps = course.length * math.ceil(plan.steps / course.length)
    lanes, python_lanes = (max(count * plan.steps // laps, _FEWEST_LANES) for count in counts)
    return plan._replace(lanes=lanes, python_lanes=python_lanes, steps=laps)
