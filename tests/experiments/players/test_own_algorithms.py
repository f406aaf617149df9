import contextlib
import copy
import os
import pickle

import gymnasium as gym
import numpy as np
import pytest

from spectrum_envs import SpectrumError
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments import evaluate
from spectrum_experiments.board.algorithms import budget_for
from spectrum_experiments.players.algorithm import train_algorithm
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import built_in, resolve


@globals_kept()
def trained(body, task="spot-light", budget=100, seed=0, arguments=None, **keywords):
    def learn(task, seed):
        return body(task) or "idle"

    return train_algorithm(
        resolve(task, arguments), "mine", learn, budget, seed, keywords.pop("progress", silently), **keywords
    )


def play(env, steps, seed=None):
    env.reset(seed=seed)
    action = np.zeros(env.action_space.shape, env.action_space.dtype)
    return np.array([env.step(action)[0] for _ in range(steps)])


def test_every_env_and_every_copy_of_one_shares_the_count():
    def body(task):
        one, many, sb3 = task.make(), task.make_vec(4), task.make_sb3(3)
        play(one, 2), play(one.unwrapped, 3), play(many, 5)
        play(copy.deepcopy(one), 7), play(pickle.loads(pickle.dumps(many)), 1), play(copy.copy(many), 1)
        sb3.reset()
        sb3.step(np.zeros(3, int)), copy.deepcopy(sb3).step(np.zeros(3, int))

    shares = []
    found = trained(body, progress=shares.append)
    assert (found.steps, found.metered, found.player.outside) == (2 + 3 + 20 + 7 + 4 + 4 + 6, True, False)
    assert shares[0] == 0.01


def test_five_percent_over_is_allowed_and_one_step_more_is_not_even_if_caught():
    def catching(task):
        with contextlib.suppress(BaseException):
            play(task.make(), 500)

    assert trained(lambda task: play(task.make(), 105) is None).steps == 105
    stops = []
    with pytest.raises(SpectrumError, match="stopped at 106 steps, more than 5% over its budget of 100"):
        trained(catching, stop=stops.append)
    assert len(stops) == 1


def test_no_seed_reaches_a_scoring_lane_and_training_repeats():
    scoring = lane_seeds(0, Purpose.EVALUATION, 1)[0]

    def episodes(seed):
        found = []

        def body(task):
            sb3 = task.make_sb3(1)
            sb3.seed(scoring), sb3.reset()
            found.append(np.array([sb3.step(np.zeros(1, int))[0][0] for _ in range(80)]))
            found.append(play(task.make(), 80, scoring))
            found.append(play(task.make_vec(2), 80, scoring - 1)[:, 1])
            found.append(play(task.make_vec(2), 80, [None, scoring])[:, 1])
            found.extend([play(task.make(), 80), play(task.make(), 80), *play(task.make_vec(2), 80).swapaxes(0, 1)])

        trained(body, budget=1000, seed=seed)
        return [episode.tobytes() for episode in found]

    first, scored = episodes(0), play(gym.make("Spectrum/spot-light-v0"), 80, scoring).tobytes()
    assert len(set(first[:4])) == 1 and len({*first, scored}) == 6
    assert episodes(0) == first and not set(episodes(1)) & set(first)


def test_the_scenario_sets_the_market_and_the_time_limit():
    def body(task):
        one, many = task.make(), task.make_vec(2)
        assert one.unwrapped.market.channels == many.market.channels == 5
        one.reset(), many.reset()
        assert [one.step(0)[3] for _ in range(3)] == [many.step([0, 0])[3][0] for _ in range(3)] == [False, False, True]

    trained(body, arguments={"channels": 5, "max_episode_steps": 3})


def test_a_fleet_is_trained_on_its_training_cells_whatever_split_is_asked_for():
    def body(task):
        for env in (task.make(price_levels=7), task.make_vec(2, price_levels=7)):
            assert env.unwrapped.market == resolve("spot-light", {"fleet": fleet, "price_levels": 7}).market
            assert env.unwrapped.market != env.unwrapped.market.scored
        assert "fleet" not in task.face_arguments

    fleet = {"cells": [{"primary_rate": 6}, {"primary_rate": 11}], "test": {"cells": [{"primary_rate": 8}]}}
    trained(body, arguments={"fleet": fleet | {"split": "test"}})


def test_an_agent_is_scored_on_the_face_that_was_stepped():
    def body(task):
        play(task.make(price_levels=7, actions="discrete"), 1), play(task.make_vec(2, price_levels=7), 1)
        task.make(actions="continuous")
        return lambda observation: 0

    assert trained(body).player.market.layout.action_space.n == 8


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda task: task.make(channels=99), "'channels' is not a face argument of spot-light.*choose from actions$"),
        (lambda task: task.make_vec(2, fleet={}), "'fleet' is not a face argument"),
        (lambda task: task.make_sb3(2, max_episode_steps=1), "'max_episode_steps' is not a face argument"),
        (lambda task: task.make(price_levels=5), "fixes price_levels=11"),
        (lambda task: [play(task.make(actions=face), 1) for face in ("discrete", "continuous")], "two faces"),
        (lambda task: task.make_vec(2).reset(seed=[1]), "pass one seed, or 2"),
        (lambda task: task.make().reset(seed=-1), "seed=-1 is not valid"),
        (lambda task: lambda observation: play(task.make(), 1), "training is over"),
    ],
)
def test_mistakes_are_named(body, message):
    with pytest.raises(SpectrumError, match=message):
        trained(body, arguments={"price_levels": 11})


@pytest.mark.parametrize(
    ("learn", "message"), [(lambda task, seed: None, "returned None"), (lambda x: 0, r"takes \(x\)")]
)
def test_a_function_that_is_no_learner_is_refused(learn, message):
    with globals_kept(), pytest.raises(SpectrumError, match=message):
        train_algorithm(resolve("spot-light"), "mine", learn, 1, 0, silently)


@pytest.mark.filterwarnings("ignore")
def test_another_process_cannot_play():
    def forking(task):
        env = task.make()
        env.reset()
        if not (child := os.fork()):
            try:
                env.step(0)
            except SpectrumError:
                os._exit(3)
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3

    trained(forking)
    with pytest.raises(SpectrumError, match="cannot run in another: use task"):
        trained(lambda task: gym.vector.AsyncVectorEnv([task.make], context="fork"))


def test_steps_from_elsewhere_are_marked_or_counted():
    found = trained(lambda task: play(gym.make("Spectrum/spot-light-v0"), 1) is None)
    assert (found.metered, found.player.outside) == (False, True) and "Not metered" in found.player.notes[0]
    assert trained(lambda task: play(task.make(), 10).any() and "q-learning", budget=4000).steps <= 4200
    assert trained(lambda task: "q-learning", budget=4000).steps == 4000


def test_a_model_that_was_trained_beforehand_is_not_metered(tmp_path):
    from stable_baselines3 import A2C

    def body(task):
        return A2C("MlpPolicy", task.make_sb3(2, actions="continuous")).learn(10)

    models = []
    found = trained(lambda task: models.append(body(task)) or models[0])
    assert (found.steps, found.metered, found.player.market.actions) == (10, True, "continuous")
    models[0].save(tmp_path / "old.zip")
    assert not trained(lambda task: models[0]).metered and not trained(lambda task: tmp_path / "old.zip").metered


def test_a_fixed_hidden_model_marks_a_learner_and_unranks_one_that_took_no_step():
    task = next(name for name in built_in() if name.startswith("online") and name != "online-drawn")
    for steps in (0, 5):
        player = trained(lambda task, n=steps: (play(task.make(), n), lambda observation: 0)[1], task).player
        assert (player.informed, player.outside) == (True, steps == 0)


def test_every_scenario_has_a_budget_in_every_preset():
    assert all(
        budget_for(s, preset) >= 100_000 for s in built_in().values() for preset in ("baselines", "quick", "full")
    )
    light = resolve("spot-light")
    assert (budget_for(light, "quick"), budget_for(light, "baselines")) == (3_000_000, 5_000_000)


def test_evaluate_returns_each_lane_when_asked(cell):
    few, more = (evaluate(cell, "threshold", episodes=count, per_lane=True) for count in (3, 5))
    assert few["lane_values"] == more["lane_values"][:3] and len(set(more["lane_values"])) == 5
    assert (np.mean(more["lane_values"]), np.mean(more["lane_scores"])) == (more["value"], more["score"])
    assert "lane_values" not in evaluate(cell, "threshold", episodes=3)
