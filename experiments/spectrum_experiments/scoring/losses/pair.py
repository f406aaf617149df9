"""`explain` with a rival: where the agent falls short of the best response to that rival."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.duopoly.critic import DuopolyProcess
from spectrum_baselines.duopoly.response import Quotes, best_response, outcome
from spectrum_baselines.duopoly.suite import DuopolySuite
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments.players.lookup import AgentLike
from spectrum_experiments.scoring.losses.baseline import side_by_side
from spectrum_experiments.scoring.losses.capture import table_splits
from spectrum_experiments.scoring.losses.explanation import Explanation, by_state
from spectrum_experiments.scoring.losses.recording import Recorder, sample_of, stride_for
from spectrum_experiments.scoring.losses.split import Split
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
    splits, baseline = [], other.name
    compared = {"value": side_by_side(result["value"], result["rival_value"])}
    if other.policy:
        critic, baseline, lanes = DuopolyProcess(market, other.policy), "optimal", result["episodes"]
        compared = {"value": side_by_side(result["exact" if own.policy else "value"], result["reference"])}
        if own.policy:
            chances = own.policy.chances.reshape(len(critic.observations), -1)
            splits = table_splits(
                [critic], [TablePolicy(market, market.actions_for(np.indices(chances.shape)[1]), chances)]
            )
            best = Quotes.of(market, best_response(market, other.policy)[0])
            mine, theirs = (outcome(market, quotes, other.policy).metrics for quotes in (own.policy, best))
            compared |= {name: side_by_side(value, theirs[name]) for name, value in mine.items()}
        else:
            splits = [
                Split.sampled(critic, sample_of(recorder.log(), market, np.full(lanes, plan.steps), stride), lanes)
            ]
    added: dict[str, Any] = by_state(result, splits, None, top) | {"cells": [], "regimes": [], "constraints": []}
    return Explanation(result | added | {"baseline": baseline, "compared": compared}, splits)
