"""What training paid, against the learner's own tally and against learners whose answer is known."""

import copy
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from spectrum_baselines.core.lookup import suite_for
from spectrum_envs.core import seeds
from spectrum_envs.core.market import CELL
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments import evaluate, finite_model, load_agent, make_task, solve, train
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.meter import Meter
from spectrum_experiments.players.metered import DirectTask, TrainingTask
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.scoring.learning_cost import learning_cost
from spectrum_experiments.tasks.scenario import resolve

LIMITS = {"max_dropping": 0.7, "max_blocking": 0.95, "max_episode_steps": 50}
SMALL = {"channels": 4, "primary_rate": 1.5, "penalty": 20.0, "price_levels": 11}
CELLS = [{"demand.max_rate": 3.0}, {"demand.max_rate": 30.0, "primary_rate": 1.0}, {"primary_rate": 3.0}]


def cost_of(task, arguments, learn, steps, seed=100, direct=False):
    """As `train` finds it, without scoring an agent."""
    scenario = resolve(task, arguments)
    meter = Meter(steps, seed, ledger=Ledger(scenario))
    learn(DirectTask(scenario, meter, scenario.market) if direct else TrainingTask(scenario, meter))
    meter.make_entry()
    return learning_cost(scenario, meter.ledger)


def playing(task, arguments, agent, lanes):
    def learn(training):
        env = training.make_vec(lanes, autoreset_mode="SameStep")
        observations, _ = env.reset(seed=0)
        loaded = load_agent(task, agent, arguments=arguments, env=env)
        for _ in range(training.steps // lanes):
            observations = env.step(loaded.act(observations, env.action_masks()))[0]

    return learn


def one_env(task, tally):
    env = task.make()
    env.reset()
    while task.steps_taken < task.steps:
        env = copy.deepcopy(env) if task.steps_taken == 70 else env
        _, reward, _, truncated, info = env.step(env.action_space.sample())
        tally.append((task.steps_taken, reward, *info["costs"]))
        if truncated:
            env.reset()


def lanes_in(mode):
    def play(task, tally):
        env = task.make_vec(5, autoreset_mode=mode)
        env.reset()
        while task.steps_taken < task.steps:
            env = pickle.loads(pickle.dumps(env)) if task.steps_taken == 70 else env
            _, rewards, _, truncated, info = env.step(env.action_space.sample())
            info = info.get("final_info", info)
            tally += [(task.steps_taken, rewards[i], *info["costs"][i]) for i in np.flatnonzero(info["_costs"])]
            rewards[:] = 1e6  # They are the learner's own to change.
            if mode == "Disabled" and truncated.any():
                env.reset(options={"reset_mask": truncated})

    return play


def sb3_lanes(task, tally):
    env = task.make_sb3(5)
    env.reset()
    while task.steps_taken < task.steps:
        _, rewards, _, infos = env.step(np.array([env.action_space.sample() for _ in range(5)]))
        tally += [(task.steps_taken, reward, *info["costs"]) for reward, info in zip(rewards, infos, strict=True)]


@pytest.mark.parametrize("play", [one_env, *map(lanes_in, ("NextStep", "SameStep", "Disabled")), sb3_lanes])
def test_the_figures_are_those_of_the_learners_own_tally(play):
    tally = []

    def learn(task, seed):
        play(task, tally)
        return "idle"

    result, rate = train("hotspot-small", learn, arguments=LIMITS, steps=1000), finite_model("hotspot-small").rate
    counts, rewards, *costs = np.array(tally, float).T
    score = (rate * rewards.mean() - result["idle"]) / (result["reference"] - result["idle"])
    assert result["training_score"] == pytest.approx(score, abs=1e-6)
    assert list(result["training_costs"].values()) == pytest.approx(np.mean(costs, axis=1))
    assert len(result["regret_curve"]) >= 16 and result["regret_curve"][-1][0] == result["steps"]
    for steps, regret in result["regret_curve"]:
        assert regret == pytest.approx((result["reference"] / rate - rewards)[counts <= steps].sum(), abs=1e-3)
    for own, (name, curve) in zip(costs, result["cost_curves"].items(), strict=True):
        assert [total for _, total in curve] == pytest.approx([own[counts <= steps].sum() for steps, _ in curve])
        use, limit = result["training_uses"][name]
        assert limit == result["limits"][name] and (use > limit) == (own.sum() > 0)
    assert json.loads(json.dumps(result)) == result


def test_a_fixed_table_pays_its_exact_score_and_costs(agrees):
    arguments = LIMITS | {"max_episode_steps": 2**14}
    model = finite_model("hotspot-small", arguments)
    policy = model.masks / model.masks.sum(axis=1, keepdims=True)

    def learn(task):
        rollout = task.make_rollout(model.agent(policy), seeds.lane_seeds(len(found), 0, 4), 0, task.time_limit, True)
        rollout.play(task.steps // 4)

    found = []
    for _ in range(12):
        found.append(cost_of("hotspot-small", arguments, learn, 2**16, direct=True))
    exact = evaluate("hotspot-small", model.agent(policy), arguments=arguments, episodes=2)
    agrees([one.training_score for one in found], exact["exact_score"])
    for name, cost in zip(model.constraints, model.mean_costs(policy), strict=True):
        agrees([one.training_costs[name] for one in found], cost)
        agrees([one.training_uses[name][0] for one in found], exact["exact_metrics"][name])


@pytest.mark.parametrize("rewards", ["scaled", "common"])
def test_a_fleets_steps_stand_beside_the_optimum_of_their_own_training_cell(rewards):
    fleet = {"cells": CELLS, "test": {"cells": [{"primary_rate": 0.1}]}, "rewards": rewards}
    arguments, steps, paid = SMALL | {"fleet": fleet, "max_episode_steps": 20}, np.zeros(3), np.zeros(1)

    def learn(task):
        env = task.make_vec(4, autoreset_mode="SameStep")
        env.reset()
        for _ in range(task.steps // 4):
            np.add.at(steps, env.lane_cells(), 1)
            paid[0] += env.step(np.full(4, 7))[1].sum()

    found, market = cost_of("spot-light", arguments, learn, 1200), resolve("spot-light", arguments).market
    best = np.array([solve(cell.env_id, arguments=cell.to_json())["optimum"] for cell in market.cells])
    clocks = np.array([cell.layout.rate for cell in market.cells])
    stake = steps @ (best / (clocks.mean() if rewards == "scaled" else clocks))
    idle = -steps @ market.own_rewards(np.arange(3), np.zeros(3))
    assert np.ptp(steps) and found.training_score == pytest.approx((paid[0] - idle) / stake)
    assert found.regret_curve[-1][1] == pytest.approx(idle + stake - paid[0])


def test_a_compiled_rollout_is_counted_as_the_same_steps_of_lanes_are():
    """Episodes end within one call, each lane moves on to other cells, and the cells differ in their limits."""
    fleet = {"cells": [{"max_dropping": 0.7}, {"max_dropping": 0.8, "mean_idle": 3.0}]}
    arguments, lane_seeds = LIMITS | {"fleet": fleet}, list(seeds.lane_seeds(0, seeds.Purpose.TRAINING, 3))
    market = resolve("hotspot-small", arguments).market
    table = suite_for(market.cells[0]).agent("complete-sharing")
    table._seen = market.layout.observation_space  # A table ignores the context.
    assert isinstance(table, TablePolicy) and market.cells_in(np.eye(market.layout.state_size))[CELL] == 1

    def compiled(task):
        rollout = task.make_rollout(table, lane_seeds, 0, task.time_limit, True)
        rollout.play(130)
        rollout.play(270)

    def stepped(task):
        lanes = task.make_lanes(3)
        observations = lanes.reset(lane_seeds)
        table.reset(market.layout.observation_space, market.layout.action_space, 3, 0)
        for _ in range(400):
            observations = lanes.step(table.act(observations, None)).observations

    one, other = (cost_of("hotspot-small", arguments, learn, 1200, direct=True) for learn in (compiled, stepped))
    assert one.training_score == pytest.approx(other.training_score)
    assert one.training_costs == pytest.approx(other.training_costs) and any(one.training_costs.values())


TRACE = {"trace": [1, 2, 1, 2, 6, 6], "scales": "primary_rate", "durations": 5, "test": 0.34}
SHIFT = {"levels": [{"primary_rate": 0.3}, {"primary_rate": 4.0}], "durations": [30, 30], "order": "once"}
BURSTS = {"levels": [{"primary_rate": 1.0}, {"primary_rate": 3.0}], "durations": [20, 5]}


@pytest.mark.parametrize(
    ("task", "arguments", "lanes", "steps"),
    [
        ("spot-light", SMALL | {"regimes": BURSTS, "max_episode_steps": -1}, 32, 2000),
        ("spot-light", SMALL | {"regimes": TRACE, "max_episode_steps": -1}, 32, 2000),
        ("spot-light", SMALL | {"regimes": SHIFT, "max_episode_steps": 600}, 128, 200),
        ("admission-peaks", {}, 1024, 7),
        ("admission-rush-hour", {"max_episode_steps": 10}, 256, 45),
    ],
    ids=[
        "bursts",
        "the training part of a trace",
        "the first side of a shift",
        "the start of a horizon",
        "a horizon cut short",
    ],
)
def test_optimal_play_has_no_regret_whichever_steps_are_played(task, arguments, lanes, steps):
    learn = playing(task, arguments, "optimal", lanes)
    scores = [cost_of(task, arguments, learn, lanes * steps, seed).training_score for seed in range(100, 106)]
    assert np.std(scores) < 0.05
    # The simulated profile of an episode has an error of its own, and a grid of prices falls a little short.
    assert np.mean(scores) == pytest.approx(1.0, abs=4 * np.std(scores, ddof=1) / 6**0.5 + 0.02)


def test_so_it_is_in_a_market_of_ones_own_that_does_not_say_when_it_ends(outside):
    manual = (Path(__file__).parents[3] / "docs/adding-a-market.md").read_text()
    (outside / "licences.py").write_text(re.search(r"```python\n(# licences.py.*?)```", manual, re.S)[1])
    task, arguments = "licences:Lab/Licences-v0", {"stock": 3}
    found = cost_of(task, arguments, playing(task, arguments, "optimal", 4096), 5 * 4096)
    assert found.training_score == pytest.approx(1, abs=0.08)  # The whole horizon's mean would give 1.33.


def test_every_way_of_stepping_sets_an_unfinished_episode_beside_the_same_part():
    """Selling nothing earns 0 here, so its regret is all that the reference earns in those steps."""
    idle = suite_for(resolve("admission-peaks").market).agent("idle")

    def single(task):
        env = task.make()
        agent, (observation, _) = load_agent("admission-peaks", "idle", env=env), env.reset()
        for _ in range(31):
            observation, _, ended, _, _ = env.step(agent.act(observation[None], None)[0])
            observation = env.reset()[0] if ended else observation

    def compiled(task):
        rollout = task.make_rollout(idle, [0], 0, 0, True)
        rollout.play(20)
        rollout.play(11)

    ways = single, compiled, playing("admission-peaks", {}, "idle", 1)
    regrets = [cost_of("admission-peaks", {}, learn, 31, direct=True).regret_curve[-1][1] for learn in ways]
    assert regrets == pytest.approx([regrets[0]] * 3)
    assert regrets[0] != pytest.approx(solve("admission-peaks")["optimum"] * 31 / 24, rel=0.02)


@pytest.mark.parametrize("name", ["q-learning", "q-learning-paper", "constant", "ppo", "fit-and-solve"])
def test_counting_changes_no_learner_and_misses_none_of_its_steps(name):
    scenario = resolve("spot-light", SMALL | {"fleet": CELLS} if name != "q-learning-paper" else SMALL)
    ledger = Ledger(scenario)
    counted, plain = (fit(scenario, name, {"steps": 4096}, 100, silently, ledger=own) for own in (ledger, None))
    np.testing.assert_equal(counted.weights, plain.weights)
    assert ledger.steps == counted.record.steps == ledger.entries[-1].totals[:, 0].sum()


def test_a_ledger_keeps_few_evenly_spaced_entries():
    ledger, due = Ledger(resolve("spot-light")), 1
    while due < 10**12:
        due = ledger.enter(due)
        assert len(ledger.entries) <= 32
    assert np.diff([0, *(entry.steps for entry in ledger.entries)]).max() <= ledger.steps / 16


def test_a_learner_that_hands_its_task_on_pays_for_both_parts():
    def learn(task, seed):
        env = task.make_vec(8)
        env.reset()
        for _ in range(64):
            env.step(env.action_space.sample())
        return "q-learning"

    result = train("spot-light", learn, arguments=SMALL, steps=4096)
    steps = [steps for steps, _ in result["regret_curve"]]
    assert steps[0] < 512 and steps[-1] == result["steps"] > 2048 and steps == sorted(set(steps))


def test_without_steps_or_without_a_reference_there_is_no_training_score():
    unplayed = train("hotspot-small", lambda task, seed: "idle", arguments=LIMITS)
    assert (unplayed["training_score"], unplayed["training_costs"], unplayed["regret_curve"]) == (None, {}, [])
    unmet = LIMITS | {"max_dropping": 0.0, "max_blocking": 0.0}
    found = cost_of("hotspot-small", unmet, playing("hotspot-small", unmet, "random", 4), 400)
    assert found.training_score is None and not found.regret_curve and max(found.training_costs.values()) > 0


def test_checkpoints_carry_each_constraints_exact_use():
    told, names = [], ("complete-sharing", "idle")

    def learn(task, seed):
        env = task.make()
        env.reset()
        for name in names:
            env.step(0)
            task.checkpoint(name)
        return names[-1]

    curves = train("hotspot-small", learn, arguments=LIMITS, steps=2)["use_curves"]
    learn(make_task("hotspot-small", arguments=LIMITS, on_checkpoint=lambda steps, score, uses: told.append(uses)), 0)
    for place, name in enumerate(names):
        exact = evaluate("hotspot-small", name, arguments=LIMITS, episodes=2)
        assert curves.keys() == told[place].keys() == exact["limits"].keys()
        for metric, limit in exact["limits"].items():
            assert curves[metric][place] == pytest.approx([place + 1, exact["exact_metrics"][metric], limit])
            assert told[place][metric] == pytest.approx(curves[metric][place][1:])
