"""`explain` with a rival: where the agent falls short of the best response to that rival."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.duopoly.critic import DuopolyProcess
from spectrum_baselines.duopoly.response import Quotes, best_response, outcome
from spectrum_baselines.duopoly.suite import DuopolySuite
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments.players.lookup import AgentLike
from spectrum_experiments.scoring.losses.account import leading_split
from spectrum_experiments.scoring.losses.baseline import side_by_side
from spectrum_experiments.scoring.losses.capture import table_splits
from spectrum_experiments.scoring.losses.explanation import Explanation, by_state
from spectrum_experiments.scoring.losses.recording import Recorder, sample_of, stride_for
from spectrum_experiments.scoring.losses.split import Split
from spectrum_experiments.scoring.losses.timeline import Timeline, timeline_keys, why_no_timeline
from spectrum_experiments.scoring.rivalry import pair_result, sides_of
from spectrum_experiments.tasks.scenario import Scenario


def explain_pair(
    scenario: Scenario,
    agent: AgentLike,
    rival: AgentLike,
    options: Mapping[str, Any],
    seed: int,
    episodes: int | None,
    per_lane: bool,
    progress: Progress,
    top: int,
) -> Explanation:
    """A rival with memory has no known best response, so the agent is then compared with the rival itself."""
    own, other = sides = sides_of(scenario, agent, rival, options, seed, progress)
    market, plan = own.market, DuopolySuite(own.market).plan
    stride = stride_for(plan.steps, episodes or plan.python_lanes)
    own.agent = recorder = Recorder(own.agent, stride)
    result = pair_result(scenario, sides, seed, episodes, per_lane, progress)
    splits, baseline, timeline, steps = [], other.name, None, scenario.max_episode_steps
    compared = {"value": side_by_side(result["value"], result["rival_value"])}
    if other.policy:
        critic, baseline, lanes = DuopolyProcess(market, other.policy), "optimal", result["episodes"]
        compared = {"value": side_by_side(result["exact" if own.policy else "value"], result["reference"])}
        if own.policy:
            chances = own.policy.chances.reshape(len(critic.observations), -1)
            table = TablePolicy(market, market.actions_for(np.indices(chances.shape)[1]), chances)
            splits = table_splits([critic], [table])
            timeline = None if why_no_timeline(steps) else Timeline.of_table(critic, table, steps)
            best = Quotes.of(market, best_response(market, other.policy)[0])
            mine, theirs = (outcome(market, quotes, other.policy).metrics for quotes in (own.policy, best))
            compared |= {name: side_by_side(value, theirs[name]) for name, value in mine.items()}
        else:
            log = recorder.log()

            def split_of(firsts: Floats, count: int) -> Split:
                sample = sample_of(log, market, firsts, np.full(lanes, count), stride, market.clock)
                return Split.sampled(critic, sample, lanes)

            splits = [split_of(log.played - plan.steps, plan.steps)]
            if 0 < steps <= log.played[0]:  # The warm-up began with a reset.
                timeline = Timeline.of_split(split_of(np.zeros(lanes), steps), steps, stride)
        if timeline is None:
            result["notes"].append(why_no_timeline(steps, plan.steps))
    added = by_state(result, splits, None, top) | timeline_keys(timeline, result["reference"], 0.0)
    added |= {"cells": [], "regimes": [], "constraints": [], "inferring": None}
    added |= {"lead": leading_split(added, splits), "baseline": baseline, "compared": compared}
    return Explanation(result | added, splits)
