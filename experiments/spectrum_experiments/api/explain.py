"""The `explain` command as a function."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import within
from spectrum_envs.core.io.locks import sole_writer
from spectrum_experiments.api.evaluate import checked_scenario, evaluation, refuse_rival_with
from spectrum_experiments.players.assuming import assuming_player
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import AgentLike
from spectrum_experiments.players.training import silently
from spectrum_experiments.reports.loss_pictures import draw_explanation
from spectrum_experiments.reports.outputs import Outputs, refuse_existing
from spectrum_experiments.reports.plots import Format
from spectrum_experiments.scoring.losses.capture import Capture
from spectrum_experiments.scoring.losses.explanation import explanation
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.tasks.scenario import Task

MAX_TOP = 1_000_000


@globals_kept()
def explain(
    task: Task,
    agent: AgentLike,
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    episodes: int | None = None,
    per_lane: bool = False,
    progress: Progress = silently,
    rival: AgentLike | None = None,
    top: int = 20,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    assume: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Score an agent as `evaluate` does, and say where it falls short of the reference.

    A state's loss is how often the agent is there, times how much worse its action is by the optimal action values.
    The losses of `states`, `other_states` and `constraints` add up to `loss`, and so do those of `cells` and of
    `regimes`. The action values are those of the reference, so on a discrete face part of the loss may be that of its
    grid of prices.

    The split is exact for an agent with no memory. Two kinds of agent are sampled all the same: in online and daily
    pricing one that looks at its earlier quotes or meets a drawn demand, and in multi-channel admission one that can
    reach over 10,000 observations in a slot, as when continuous prices depend on the last offers. A sample is about
    260,000 decisions from the scored episodes. There is no split, only `compared`, where the optimal action values
    are not known: in a market that has only a bound or no solver, for sampled play with calls that are not
    exponential, and against a rival with memory. Nor is there one, as `notes` then says, in a continuing model where
    an action can lower the best long-run reward for good.

    Args:
        task: as in `evaluate`.
        agent: as in `evaluate`.
        arguments: as in `evaluate`.
        options: as in `evaluate`.
        seed: as in `evaluate`.
        episodes: as in `evaluate`.
        per_lane: as in `evaluate`.
        progress: as in `evaluate`.
        rival: as in `evaluate`. The reference and the baseline are then the best response to that rival.
        top: how many states to list.
        out: a `.png` or `.svg` file for the picture: the policy beside the optimal one, with visits and loss on the
            same axes, and the loss by step unless it is even and nothing is hidden.
            A policy that varies at a point of the axes is drawn as its mean there. A fleet's picture shows
            its costliest cell. Where there is no split, it shows `compared`.
        overwrite: whether to replace that file. If it cannot be written, the error has the `result`.
        assume: as in `evaluate`.

    Returns:
        task, agent, unit, value, ci, score, score_ci, exact, exact_score, idle, reference, kind: as from `evaluate`.
        episodes, informed, feasible, undecided, metrics, exact_metrics, limits, fleet, notes, standing: likewise.
        assume, estimates, lane_values, lane_scores: likewise.
        loss, loss_ci: the reference less the agent's value, and its 95% interval, which is None if it is exact. With
            sampled visits it is the sum over them, which estimates that gap with far less noise than `value` does.
            None if there is no reference.
        method: how visits were found: `exact`, `sampled`, or None where there is no split.
        states: the `top` costliest that the agent visits, in order. Each has its `observation` (on a fleet without
            the context), its `features` by name in natural units, its `cell`, `visits` (its share of all steps),
            `action`, `best_action` (the nearest on the agent's face), `loss`, and `visits_ci` and `loss_ci`.
            `state_text`, `action_text` and `best_action_text` put them in words, and `text` in one sentence. Where the
            agent's action there `varies`, they are those of a mistake of middling cost. Online pricing's states are
            listed by occupancy, and daily pricing's by occupancy and hour.
        other_states: the loss of all the states that are not listed.
        by_step: the loss at each step of one episode from a reset, in the unit of `loss`; empty where there is no
            split. Where the long run is scored, the episode has `max_episode_steps`, up to 100,000, and a constraint's
            loss is shared by all its steps. It is exact for a table, unless the model is very large, its calls are not
            exponential, or it has a shift or a trace. Where it is sampled, a few neighbouring steps may share a mean.
        episode_score, episode_score_ci: `1 - mean(by_step) / (reference - idle)`, and its 95% interval, which is None
            if it is exact. It counts the steps that `score` leaves to a warm-up. Where whole episodes are scored, the
            two estimate the same thing.
        lead: the key of the split that says the most: `states` if five of them hold half the loss, and otherwise
            whichever of `by_step`, `cells` and `regimes` is the least even. It is also `by_step` if one episode
            scores under 0.95 and loses over twice as much as the long run. None where there is no split.
        inferring: None, or on a task that hides something, the baseline that infers it, on the same episodes: its name
            as `agent`, and its `score`, `score_ci`, `loss`, `loss_ci`, `by_step`, `episode_score`, `episode_score_ci`
            and `feasible`. The price of not knowing is at most its loss, and any further loss is poor play.
        cells: on a fleet, every scored cell, the costliest first, with its `name`, `arguments`, `reference`, `value`,
            and `loss` and `loss_ci`, which are its part of the fleet's mean.
        regimes: under regimes, every level that is met, the costliest first, with its `name`, its number as `level`,
            its `arguments`, its share of the steps as `visits`, and the `loss` and `loss_ci` of the decisions made in
            it. A state's `features` then have that number as `regime`. Empty where there is no split.
        constraints: each one's `name`, `cell`, `use` (the metric's value), `limit`, `cost` (the mean of
            `info["costs"]` per unit time or episode), optimal `multiplier`, and `loss` and `loss_ci`. That loss is
            `-multiplier * cost`: positive for an unused allowance, and negative for what a breach gains.
        baseline: the name of the best baseline: `optimal`, or else the best in the published results for this
            market, or else the best in eight episodes.
        compared: by name, the value, each metric and each `info` total (per unit time or episode), for the `agent`
            and for the `baseline` on the same episodes. The value and the totals have a `difference_ci`.
        out: the picture's path, or None.
    """
    scenario, path = checked_scenario(task, arguments, seed, episodes), None if out is None else Path(out)
    within("top", top, 0, MAX_TOP)
    refuse_rival_with(assume, rival)
    if path and path.suffix.lower() not in (".png", ".svg"):
        raise SpectrumError(f"{path} is not a PNG or an SVG: end --out with .png or .svg")
    with sole_writer(path) if path else nullcontext():
        refuse_existing([path] if path else [], overwrite)
        if rival is None:
            player = assuming_player(scenario, agent, options or {}, assume, seed, progress)
            found = measure(scenario, player, seed, episodes, progress, capture := Capture(player))
            explained = explanation(scenario, evaluation(scenario, player, found, per_lane), found, capture, seed, top)
        else:
            from spectrum_experiments.scoring.losses.pair import explain_pair

            explained = explain_pair(scenario, agent, rival, options or {}, seed, episodes, per_lane, progress, top)
        outputs = Outputs()
        if path:
            kind: Format = "png" if path.suffix.lower() == ".png" else "svg"
            outputs.write(path, lambda: draw_explanation(explained.result, explained.loss_map(), kind))
    return outputs.finish(explained.result | {"out": str(path) if outputs.written else None})
