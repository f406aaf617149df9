"""Our wrappers above and below those of Gymnasium and stable-baselines3, and the state that a user reads or sets."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as theirs
from gymnasium.vector import AutoresetMode
from stable_baselines3 import A2C, DQN, SAC
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan, VecFrameStack, VecMonitor, VecNormalize

from spectrum_agents import make_sb3_env
from spectrum_agents import wrappers as sb3
from spectrum_baselines import make_baseline
from spectrum_envs import SpectrumError, wrappers
from spectrum_envs.space_records import record_of

STRICT, SHORT = "Spectrum/hotspot-strict-v0", {"max_episode_steps": 30}
SETTINGS = {"Lagrangian": {"period": 10}, "RewardCentring": {}, "Thermometer": {}, "BoxActions": {}, "Memory": {}}

pytestmark = pytest.mark.filterwarnings("error")
each_of_ours = pytest.mark.parametrize("name", SETTINGS)


def ours(name, env):
    if isinstance(env, gym.Env):
        return getattr(wrappers, name)(env, **SETTINGS[name])
    module, prefix = (wrappers, "Vector") if isinstance(env, gym.vector.VectorEnv) else (sb3, "Vec")
    return getattr(module, prefix + name)(env, **SETTINGS[name])


def single():
    return gym.make(STRICT, **SHORT)


def vector(**arguments):
    return gym.make_vec(STRICT, 2, **SHORT | arguments)


def lanes():
    return make_sb3_env(STRICT, 2, 3, **SHORT)


def played(env, steps=100):
    """What a player who admits all that it can is shown and paid, over several episodes, a row a step."""
    action, rows = np.ones(env.action_space.shape, env.action_space.dtype), []
    if hasattr(env, "step_wait"):
        env.reset()
        return np.array([np.append(*env.step(np.stack([action] * env.num_envs))[:2]) for _ in range(steps)])
    env.reset(seed=3)
    resets_itself = not isinstance(env, gym.Env) or "Autoreset" in str(env)
    for _ in range(steps):
        observation, reward, _, truncated, _ = env.step(action)
        rows.append(np.append(observation, reward))
        if not resets_itself and truncated:
            env.reset()
    return np.array(rows)


# Each of these leaves observations and rewards as they are, so that no order may change what ours do.
TRANSPARENT = {
    "Autoreset": (single, theirs.Autoreset),
    "ClipReward": (single, lambda env: theirs.ClipReward(env, -1e9, 1e9)),
    "DelayObservation": (single, lambda env: theirs.DelayObservation(env, 0)),
    "DtypeObservation": (single, lambda env: theirs.DtypeObservation(env, np.float32)),
    "FlattenObservation": (single, theirs.FlattenObservation),
    "OrderEnforcing": (single, theirs.OrderEnforcing),
    "StickyAction": (single, lambda env: theirs.StickyAction(env, 0.0)),
    "TimeLimit": (single, lambda env: theirs.TimeLimit(env, 30)),
    "TransformAction": (single, lambda env: theirs.TransformAction(env, lambda action: action, None)),
    "TransformObservation": (single, lambda env: theirs.TransformObservation(env, lambda seen: seen, None)),
    "TransformReward": (single, lambda env: theirs.TransformReward(env, float)),
    "vector.ClipReward": (vector, lambda env: theirs.vector.ClipReward(env, -1e9, 1e9)),
    "vector.FlattenObservation": (vector, theirs.vector.FlattenObservation),
    "VecCheckNan": (lanes, VecCheckNan),
    "VecFrameStack": (lanes, lambda env: VecFrameStack(env, 1)),
    "VecNormalize": (lanes, lambda env: VecNormalize(env, norm_obs=False, norm_reward=False)),
}
RECORDERS = {
    "Monitor": (single, Monitor),
    "RecordEpisodeStatistics": (single, theirs.RecordEpisodeStatistics),
    "vector.RecordEpisodeStatistics": (vector, theirs.vector.RecordEpisodeStatistics),
    "VecMonitor": (lambda: seeded(DummyVecEnv([single] * 2)), VecMonitor),
}
CHANGING = {
    "FrameStackObservation": (single, lambda env: theirs.FrameStackObservation(env, 2)),
    "NormalizeObservation": (single, theirs.NormalizeObservation),
    "RescaleObservation": (single, lambda env: theirs.RescaleObservation(env, np.float32(-3), np.float32(3))),
    "TimeAwareObservation": (single, theirs.TimeAwareObservation),
    "vector.NormalizeObservation": (vector, theirs.vector.NormalizeObservation),
    "VecFrameStack": (lanes, lambda env: VecFrameStack(env, 2)),
}


def repeating():
    return theirs.MaxAndSkipObservation(single(), 3)


def seeded(env):
    env.seed(3)
    return env


@each_of_ours
@pytest.mark.parametrize("other", TRANSPARENT)
def test_a_wrapper_that_changes_nothing_may_come_before_or_after(name, other):
    make, wrap = TRANSPARENT[other]
    np.testing.assert_allclose(played(ours(name, wrap(make()))), played(wrap(ours(name, make()))), atol=1e-6)


@each_of_ours
@pytest.mark.parametrize("other", CHANGING)
def test_a_change_of_observations_may_come_anywhere_but_beneath_the_code(name, other):
    make, wrap = CHANGING[other]
    after = played(wrap(ours(name, make())))
    if name in ("Thermometer", "Memory"):
        with pytest.raises(SpectrumError, match="before other wrappers of the observation"):
            ours(name, wrap(make()))
    else:
        np.testing.assert_allclose(played(ours(name, wrap(make()))), after, atol=1e-6)


@each_of_ours
@pytest.mark.parametrize("other", RECORDERS)
def test_a_record_of_changed_rewards_draws_a_warning(name, other):
    make, wrap = RECORDERS[other]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        beneath = played(ours(name, wrap(make())))
        assert not caught
        np.testing.assert_allclose(played(wrap(ours(name, make()))), beneath)
    assert len(caught) == (name in ("Lagrangian", "RewardCentring"))


def test_the_monitor_that_a_model_adds_itself_is_told_of_and_the_remedy_works():
    with pytest.warns(UserWarning, match=r"RewardCentring\(Monitor\(env\)\)"):
        A2C("MlpPolicy", wrappers.RewardCentring(single())).learn(5)
    plain, centred = (
        A2C("MlpPolicy", env, n_steps=60, seed=0).learn(60).ep_info_buffer
        for env in (single(), wrappers.RewardCentring(Monitor(single())))
    )
    assert [one["r"] for one in centred] == [one["r"] for one in plain] != []


def recipe(env):
    env = sb3.VecThermometer(sb3.VecRewardCentring(sb3.VecLagrangian(env, period=10)))
    return VecNormalize(env, norm_obs=False)


@pytest.mark.parametrize("make", [lanes, lambda: make_vec_env(single, 2, 3)])
def test_evaluate_policy_and_its_callback_see_true_returns_behind_the_recipe(make):
    model = A2C("MlpPolicy", recipe(make()), seed=0)
    bare, returns = sb3.VecThermometer(lanes()), np.zeros(2)
    observations = bare.reset()
    for _ in range(30):
        observations, rewards, *_ = bare.step(model.predict(observations, deterministic=True)[0])
        returns += rewards
    assert evaluate_policy(model, recipe(make()), 2)[0] == pytest.approx(returns.mean(), rel=1e-5)
    callback = EvalCallback(recipe(make()), n_eval_episodes=2, eval_freq=4, verbose=0)
    model.learn(10, callback)  # It is scored once, before the first update.
    assert callback.best_mean_reward == pytest.approx(returns.mean(), rel=1e-5)


@each_of_ours
def test_an_off_policy_model_is_refused_where_its_buffer_would_miss_a_wrapper(name):
    algorithm = SAC if name == "BoxActions" else DQN
    settings = {"buffer_size": 200, "learning_starts": 999, "seed": 0}
    wrong = ours(name, VecNormalize(lanes(), norm_obs=False, norm_reward=name != "Memory"))
    A2C("MlpPolicy", wrong).learn(10)
    if name != "BoxActions":
        with pytest.raises(SpectrumError, match=rf"VecNormalize\(Vec{name}\(env\)\)"):
            algorithm("MlpPolicy", wrong, **settings).learn(100)
    stored = [
        algorithm("MlpPolicy", env, **settings).learn(200).replay_buffer
        for env in (wrong if name == "BoxActions" else VecNormalize(ours(name, lanes())), ours(name, lanes()))
    ]
    np.testing.assert_allclose(stored[0].rewards, stored[1].rewards)
    np.testing.assert_allclose(stored[0].observations, stored[1].observations)


@each_of_ours
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_vector_env_of_single_envs_is_wrapped_like_our_own(name, mode):
    singles = vector(vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    np.testing.assert_allclose(played(ours(name, singles)), played(ours(name, vector(autoreset_mode=mode))))


@pytest.mark.slow
def test_so_is_one_of_worker_processes():
    def stack(env):
        return ours("BoxActions", ours("Lagrangian", env))

    workers = stack(gym.make_vec(f"spectrum_envs:{STRICT}", 2, "async", {"context": "spawn"}, **SHORT))
    np.testing.assert_allclose(played(workers), played(stack(vector())))
    workers.close()


def test_a_vector_env_of_other_envs_is_refused():
    with pytest.raises(SpectrumError, match="does not suit"):
        wrappers.VectorThermometer(gym.make_vec("CartPole-v1", 2, "sync"))


def test_a_baseline_for_single_envs_is_refused_with_the_argument_to_leave_out():
    with pytest.raises(SpectrumError, match="leave vectorization_mode out"):
        make_baseline("optimal", vector(vectorization_mode="sync"))


def test_the_code_reaches_final_observations_in_a_list_of_infos():
    env = wrappers.VectorThermometer(theirs.vector.DictInfoToList(vector(autoreset_mode="SameStep")))
    env.reset(seed=0)
    infos = [env.step([1, 1])[4] for _ in range(30)][-1]
    assert infos[1]["final_obs"] in env.single_observation_space


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (repeating, "before the wrapper that repeats"),
        (lambda: gym.vector.SyncVectorEnv([repeating] * 2), "before the wrapper that repeats"),
        (lambda: DummyVecEnv([repeating] * 2), "before the wrapper that repeats"),
        (lambda: theirs.vector.DictInfoToList(vector()), "before the wrapper that changes info"),
    ],
)
def test_the_lagrangian_refuses_costs_that_are_not_whole(make, words):
    with pytest.raises(SpectrumError, match=words):
        played(ours("Lagrangian", make()))


def test_info_is_uniform_on_a_step_that_only_resets():
    env = wrappers.UniformInfo(theirs.Autoreset(single()), masks=True)
    keys = env.reset(seed=0)[1].keys()
    assert all(env.step(1)[4].keys() == keys for _ in range(40))


def test_the_record_of_box_actions_survives_gymnasiums_wrappers_and_its_loss_is_told():
    for env in (
        theirs.RescaleAction(wrappers.BoxActions(single()), np.float32(-1), np.float32(1)),
        theirs.ClipAction(wrappers.BoxActions(single())),
        theirs.vector.ClipAction(wrappers.VectorBoxActions(vector())),
    ):
        env.reset()
        space = getattr(env, "single_action_space", env.action_space)
        assert record_of(pickle.loads(pickle.dumps(space)))["choices"] == [single().action_space.n]
    with pytest.warns(UserWarning, match="TransformAction replaces the action space"):
        theirs.TransformAction(wrappers.BoxActions(single()), np.negative, gym.spaces.Box(-1, 1, (1,))).reset()


STACKS = {
    "single": lambda env: theirs.ClipReward(wrappers.Thermometer(env), -1e9, 1e9),
    "vector": lambda env: theirs.vector.ClipReward(wrappers.VectorThermometer(env), -1e9, 1e9),
    "lanes": lambda env: VecNormalize(sb3.VecThermometer(env), norm_obs=False, norm_reward=False),
}


@pytest.mark.parametrize("make", [single, vector, lanes])
def test_multipliers_that_are_assigned_anywhere_in_a_stack_are_used(make):
    saved = np.arange(1.0, len(single().unwrapped.constraints) + 1)
    in_place, on_itself, on_top, untouched = (ours("Lagrangian", make()) for _ in range(4))
    stacks = [STACKS[make.__name__](one) for one in (in_place, on_itself, on_top, untouched)]
    in_place.multipliers[:] = saved
    on_itself.multipliers = saved.tolist()
    stacks[2].multipliers = saved
    *charged, free = map(played, stacks)
    assert not np.allclose(free, charged[0])
    np.testing.assert_array_equal(charged[1:], [charged[0]] * 2)
    assert np.array_equal(getattr(stacks[2], "multipliers", on_top.multipliers), in_place.multipliers)
    assert saved[0] == 1


def test_multipliers_are_set_through_each_librarys_own_call():
    saved = np.ones(len(single().unwrapped.constraints))
    stack = recipe(lanes())
    stack.set_attr("multipliers", saved)
    assert stack.has_attr("multipliers") and np.array_equal(stack.get_attr("multipliers"), [saved] * 2)
    with pytest.raises(SpectrumError, match="leave out indices"):
        stack.set_attr("multipliers", saved, 0)
    inner = ours("Lagrangian", single())
    STACKS["single"](inner).set_wrapper_attr("multipliers", 2 * saved)
    assert np.array_equal(inner.multipliers, 2 * saved)


def test_a_wrapper_of_the_users_keeps_multipliers_of_its_own():
    class Mine(gym.Wrapper):
        pass

    env = Mine(ours("Lagrangian", single()))
    env.multipliers = "mine"
    played(env)
    assert env.multipliers == "mine"


@pytest.mark.parametrize("values", [[1.0], "high", None, [-1.0] * 3, [np.nan] * 3])
def test_multipliers_that_cannot_be_are_refused(values):
    with pytest.raises(SpectrumError, match=r"multipliers=.* is not valid"):
        ours("Lagrangian", single()).multipliers = values


def test_a_log_of_multipliers_holds_each_value_as_it_was():
    env, log, copies = recipe(lanes()), [], []
    env.reset()
    for _ in range(200):
        env.step(np.ones(2, int))
        log.append(env.multipliers), copies.append(env.multipliers.copy())
    assert np.array_equal(log, copies) and len(np.unique(log, axis=0)) > 5


def test_a_copy_of_a_stack_has_multipliers_of_its_own():
    env = wrappers.Thermometer(ours("Lagrangian", single()))
    played(env)
    twin, before = copy.deepcopy(env), env.env.multipliers
    twin.multipliers = before + 1
    assert np.array_equal(twin.env.multipliers, before + 1) and env.env.multipliers is before
