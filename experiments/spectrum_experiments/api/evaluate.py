"""The `evaluate` command as a function."""

from collections.abc import Mapping
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import within
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments.players.assuming import assuming_player
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import AgentLike, Player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.measurement import Measurement, measure
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import published
from spectrum_experiments.scoring.rivalry import evaluate_pair
from spectrum_experiments.scoring.rows import make_row
from spectrum_experiments.scoring.simulation import MAX_EPISODES
from spectrum_experiments.scoring.standing import standing
from spectrum_experiments.tasks.scenario import Scenario, Task, resolve


@globals_kept()
def evaluate(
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
    assume: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Score an agent on a task. Nothing is written.

    The global generators of Python, NumPy and torch (on the CPU) are seeded from `seed`, and put back afterwards.
    Threads share them, so calls of this package's functions from several threads take turns, and one that has waited
    for a minute warns. Your own code does not take turns: if another thread draws from those generators meanwhile, as
    stable-baselines3 does while it trains, the draws of a random agent or a deep learner change. An agent may itself
    call `evaluate`, from its own thread or one that it starts, but must not wait for such a call in an older thread.
    Off the main thread, a call lends its turn to younger threads only while it waits on a thread, future or queue.

    A function gets the action mask (None on a continuous face) in a second parameter that has no default, or in one
    named like `mask` or `action_masks`. In a parameter named `known` or `units` that has no default, a function or a
    class gets those of the market that it plays, as a learner's task has them. Each episode plays a copy of a function,
    with its closure, defaults, globals or attributes, so a list that it appends to will not show every call. Classes,
    other modules, random generators and stable-baselines3 models are shared. One with memory is refused if it cannot be
    pickled or exceeds 16 MB.

    A zip's `VecNormalize` statistics, which are unpickled, are sought as `NAME_vecnormalize.pkl`,
    `NAME/vecnormalize.pkl` or, for a checkpoint `P_N_steps.zip`, `P_vecnormalize_N_steps.pkl`. Failing that, a
    checkpoint or `best_model.zip` takes `vecnormalize.pkl` in its folder or one below, or `vec_normalize.pkl`, with a
    note if that dates from later in the run. Any other `*vecnorm*.pkl` or `*vec_norm*.pkl` beside it is used only if it
    reproduces the model's last observations. An off-policy model with few lanes and only continuous features may not
    show what it needs; with no fitting file it plays raw observations, with a note.

    Args:
        task: a scenario's name, an env id, a scenario file, or `module:name` for a market of your own.
        agent: the name of a baseline, or of a learner, which is trained first; a folder from `train`; a
            stable-baselines3 zip, model or policy; an `Agent`, a `torch.nn.Module` or a function of one observation;
            a class of those; or `module:object` or `file.py:object` for any such object.
        arguments: overrides of the env's arguments.
        options: the agent's own: a baseline's or learner's settings, a class's or function's keywords, or a model's
            `vecnormalize` (a path, a `VecNormalize` or "none"). The rival's are written as `rival.KEY`; a plain
            `vecnormalize` reaches it too if the agent has no use for it.
        seed: fixes every draw. Under one seed, episode i has common random numbers for all agents.
        episodes: how many to play, from 2 to 100,000; on a fleet, in each scored cell. By default the task's own
            number, which is smaller for an agent that is called from Python at each step.
        per_lane: whether to return each episode's figures too, as for a paired test.
        progress: called now and then with the share of the work that is done.
        rival: an agent, in any of those forms, for the duopoly's other side. The result is then the pair's, whose
            keys docs/markets/duopoly.md lists. If both sides are made for their opponent, as `optimal` and the
            learners are, the agent is made for the scenario's fixed rival, and the rival for the agent.
        assume: changes to the task's arguments, perhaps by dotted keys, for a baseline or a learner that is given by
            name. It plans for the market with these changes, or is trained there, and is scored on the task as it is.

    Returns:
        task, agent: their names.
        unit: that of the objective, and so of `value`, `exact`, `idle` and `reference`.
        value, ci: the mean objective over the simulated episodes, and its 95% confidence interval.
        score, score_ci: `(value - idle) / (reference - idle)` and its interval. None if there is no reference, or
            if nothing can earn more than `idle`.
        exact, exact_score: the value and the score without sampling error. None unless the model is finite and
            the agent has no memory.
        idle: the value of selling nothing, which scores 0.
        reference: the value that scores 1. None if the model has no solver, or could not be solved.
        kind: what the reference is: the optimum (`exact`), an upper `bound` on it, or the best policy that sees
            only the occupancy (`best-occupancy`).
        episodes: how many were played.
        informed: whether the agent counts as given the market's model.
        feasible: whether every constraint was shown to be kept.
        undecided: whether the constraints could be shown neither to be kept nor to be broken.
        metrics, exact_metrics: the market's own figures by name, such as a blocking probability: simulated, and
            exact where they can be.
        limits: for each metric that is constrained, the most that it may be.
        fleet: None, or on a fleet the scored `cells` with their `values`, `references` and `scores`, whether those
            are `exact`, `worst_tenth_value`, `worst_tenth_score`, and the cells that are `infeasible`.
        notes: sentences on whatever may make these figures other than you expect.
        standing: None, or where this market is that of a published `scenario`: the agent's `rank`, out `of` how
            many, why it is `unranked` if it is, and each `published` agent's score and side.
        assume: present only if it was given, and then as given.
        estimates: present only for `fit-and-solve`: what it estimated, as in its `agent.json`.
        lane_values, lane_scores: with `per_lane`, the value and the score of each episode.
    """
    scenario = checked_scenario(task, arguments, seed, episodes)
    refuse_rival_with(assume, rival)
    if rival is not None:
        return evaluate_pair(scenario, agent, rival, options or {}, seed, episodes, per_lane, progress)
    player = assuming_player(scenario, agent, options or {}, assume, seed, progress)
    return evaluation(scenario, player, measure(scenario, player, seed, episodes, progress), per_lane)


def checked_scenario(task: Task, arguments: Mapping[str, Any] | None, seed: int, episodes: int | None) -> Scenario:
    """The task's scenario. A bad `seed` or `episodes` is refused here, before any training is spent."""
    scenario = resolve(task, arguments)
    lane_seeds(seed, Purpose.EVALUATION, 1)
    if episodes is not None:
        within("episodes", episodes, 2, MAX_EPISODES)
    return scenario


def refuse_rival_with(assume: Mapping[str, Any] | None, rival: AgentLike | None) -> None:
    if assume and rival is not None:
        raise SpectrumError("assume does not go with a rival agent: leave one out, or pass the rival as an argument")


def evaluation(scenario: Scenario, player: Player, found: Measurement, per_lane: bool = False) -> dict[str, Any]:
    """What `evaluate` returns."""
    result = {
        "task": scenario.name,
        "agent": player.name,
        "unit": suite_for(player.market).unit,
        **found.estimates(),
        "informed": player.informed,
    } | found.model_dump(mode="json", exclude={"values", "scores", "references", "policy"})
    if player.assume:
        result["assume"] = player.assume
    if player.record and player.record.estimates:
        result["estimates"] = player.record.estimates
    if per_lane:
        result |= {"lane_values": list(found.values), "lane_scores": found.scores and list(found.scores)}
    row = make_row(player.name, [Outcome.of(player, found)], suite_for(player.market, scenario.max_episode_steps))
    return result | {"standing": standing(published(), scenario, row)}
