"""What every registered id must do, on every action face and in every built-in scenario."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from spectrum_envs import SpectrumError, env_ids
from spectrum_envs.core.registry import market_type
from spectrum_envs.core.table import cells
from spectrum_experiments.scenario import built_in


def cases():
    tasks = {env_id.partition("/")[2]: (env_id, {}) for env_id in env_ids()}
    for name, scenario in built_in().items():
        arguments = {key: value for key, value in scenario.arguments.items() if key != "max_episode_steps"}
        if arguments:
            tasks[name] = scenario.env, arguments
    for name, (env_id, arguments) in tasks.items():
        for face in market_type(env_id).parse(arguments).faces():
            yield pytest.param((env_id, arguments | {"actions": face}), id=f"{name}-{face}")


@pytest.fixture(params=list(cases()))
def case(request):
    return request.param


def make(case, **extra):
    return gym.make(case[0], **case[1], **extra)


def make_vec(case, lanes, **extra):
    return gym.make_vec(case[0], lanes, **case[1], **extra)


def samples(space, count, seed=0):
    space = copy.deepcopy(space)
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def play(env, actions):
    steps = []
    for action in actions:
        steps.append(env.step(action))
        if steps[-1][2] or steps[-1][3]:
            steps.append(env.reset())
    return steps


def episode(env, seed, length=150):
    return [env.reset(seed=seed), *play(env, samples(env.action_space, length))]


def same(first, second):
    return data_equivalence(first, second, exact=True)


def test_both_checkers_pass_without_warnings(case):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(case).unwrapped)
        sb3_check_env(make(case))


def test_a_seed_fixes_the_episode_and_seeds_differ(case):
    env = make(case)
    first = episode(env, 7)
    assert same(first, episode(env, np.int64(7)))
    assert same(first, episode(make(case), 7))
    if env.unwrapped.market.layout.streams:
        assert not same(first, episode(env, 8))
        assert not same(first, episode(env, None))


def test_steps_stay_in_their_spaces_and_types(case):
    env = make(case)
    layout = env.unwrapped.market.layout
    for observation, *rest in episode(env, 1, 400):
        assert observation in env.observation_space
        for value, levels in zip(observation, layout.levels, strict=True):
            assert not levels or value * (levels - 1) == pytest.approx(round(value * (levels - 1)), abs=1e-2)
        if len(rest) > 1:
            reward, terminated, truncated, info = rest
            assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
            assert np.isfinite([reward, *info.values()]).all()
            assert "invalid_action" in info


def test_masks_flag_and_decision_points_agree(case):
    env = make(case).unwrapped
    layout, points = env.market.layout, env.market.decision_points()
    rows = {} if points is None else {cell: row for row, cell in enumerate(cells(points[0], layout.grid))}
    assert points is None or len(rows) == len(points[0])
    observation, _ = env.reset(seed=2)
    for action in samples(env.action_space, 400):
        mask = env.action_masks() if layout.mask_size else None
        if points is not None:
            row = rows[cells(observation[None], layout.grid)[0]]
            np.testing.assert_allclose(observation, points[0][row], atol=1e-6)
            assert same(mask, None if points[1] is None else points[1][row])
        observation, _, terminated, truncated, info = env.step(action)
        if mask is not None:
            parts = np.split(mask, np.cumsum(layout.choices[:-1]).astype(int))
            assert all(part.any() for part in parts)
            if not all(part[choice] for part, choice in zip(parts, np.atleast_1d(action), strict=True)):
                assert info["invalid_action"]
            elif len(parts) == 1:
                assert not info["invalid_action"]
        if terminated or truncated:
            observation, _ = env.reset()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_clone_continues_like_the_original(case, clone):
    env = make(case, max_episode_steps=40)
    episode(env, 3, 25)
    twin, actions = clone(env), samples(env.action_space, 60, seed=1)
    assert same(play(env, actions), play(twin, actions))
    lanes = make_vec(case, 3, max_episode_steps=10)
    lanes.reset(seed=3)
    batches = samples(lanes.action_space, 25)
    lanes.step(batches[0])
    twin = clone(lanes)
    assert same([lanes.step(batch) for batch in batches], [twin.step(batch) for batch in batches])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_native_lanes_replay_single_envs(case, mode):
    native = make_vec(case, 3, max_episode_steps=17, autoreset_mode=mode)
    singles = make_vec(case, 3, max_episode_steps=17, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    assert native.metadata["autoreset_mode"] is mode
    assert same(native.reset(seed=5), singles.reset(seed=5))
    for step, actions in enumerate(samples(native.action_space, 60)):
        ours = native.step(actions)
        assert same(ours, singles.step(actions))
        # A reset of one lane puts the lanes out of step with each other.
        chosen = np.arange(3) == 1 if step == 4 else (ours[2] | ours[3]) & (mode is AutoresetMode.DISABLED)
        if chosen.any():
            assert same(native.reset(options={"reset_mask": chosen}), singles.reset(options={"reset_mask": chosen}))
        if native.market.layout.mask_size:
            assert same(native.action_masks(), np.array(singles.call("action_masks")))


def test_the_sb3_adapter_replays_single_envs(case):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from spectrum_agents import make_sb3_env

    ours = make_sb3_env(case[0], 3, seed=4, max_episode_steps=9, **case[1])
    theirs = DummyVecEnv([lambda: make(case, max_episode_steps=9)] * 3)
    theirs.seed(4)
    assert same(ours.reset(), theirs.reset())
    for actions in samples(make_vec(case, 3).action_space, 30):
        assert same(ours.step(actions), theirs.step(actions))
    if ours.market.layout.mask_size:
        assert same(ours.env_method("action_masks"), theirs.env_method("action_masks"))


def test_actions_outside_the_space_raise_and_change_nothing(case):
    env, lanes = make(case, disable_env_checker=True), make_vec(case, 2)
    good = env.action_space.sample()
    bad = [np.full(np.shape(good), np.nan), np.append(good, 0), None, "1"]
    if env.unwrapped.market.layout.mask_size:
        beyond = env.unwrapped.market.layout.choices.astype(int).reshape(np.shape(good))
        bad += [good * 0 - 1, beyond, good * 0 + 0.5]
    expected = (env.reset(seed=0), lanes.reset(seed=0), env.step(good), lanes.step([good, good]))
    starts = env.reset(seed=0), lanes.reset(seed=0)
    for action in bad:
        with pytest.raises(SpectrumError, match="action"):
            env.step(action)
        with pytest.raises(SpectrumError, match="action"):
            lanes.step([good, action])
    assert same(expected, (*starts, env.step(good), lanes.step([good, good])))


def test_box_actions_are_clipped_and_left_unchanged(case):
    env = make(case)
    if isinstance(env.action_space, gym.spaces.Box):
        assert env.action_space == gym.spaces.Box(-1, 1, env.action_space.shape, np.float32)
        wild = [5.0 * action.astype(float) for action in samples(env.action_space, 30)]
        env.reset(seed=0)
        clipped = play(env, np.clip(wild, -1, 1))
        env.reset(seed=0)
        assert same(clipped, play(env, wild))
        assert np.abs(wild).max() > 1
    else:
        assert isinstance(env.action_space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)


def test_the_spec_survives_json(case):
    env = make(case)
    assert same(episode(env, 0, 20), episode(gym.make(EnvSpec.from_json(env.spec.to_json())), 0, 20))
    market = env.unwrapped.market
    assert np.array_equal(market.parse(market.to_json()).layout.parameters, market.layout.parameters)


def test_frames_keep_their_size_and_follow_the_state(case):
    frames = {}
    for mode in ("rgb_array", "ansi"):
        env = make(case, render_mode=mode)
        env.reset(seed=0)
        frames[mode] = [env.render()]
        for action in samples(env.action_space, 8):
            play(env, [action])
            frames[mode].append(env.render())
    assert len({frame.shape for frame in frames["rgb_array"]}) == 1
    assert len({frame.tobytes() for frame in frames["rgb_array"]}) > 1
    assert len(set(frames["ansi"])) > 1


@pytest.mark.parametrize("env_id", env_ids())
def test_misuse_is_refused(env_id):
    with pytest.raises(SpectrumError, match="'actoins': did you mean 'actions'"):
        gym.make(env_id, actoins="discrete")
    env, lanes = gym.make(env_id).unwrapped, gym.make_vec(env_id, 2, max_episode_steps=1, autoreset_mode="Disabled")
    for unstarted in (env, lanes):
        with pytest.raises(ResetNeeded):
            unstarted.step(unstarted.action_space.sample())
    lanes.reset(seed=[np.int64(3), None])
    lanes.step(lanes.action_space.sample())
    with pytest.raises(ResetNeeded):
        lanes.step(lanes.action_space.sample())


WORKERS = """
import sys
import gymnasium as gym
import numpy as np

if __name__ == "__main__":
    for context, env_id in (argument.split("=") for argument in sys.argv[1:]):
        name = f"spectrum_envs:{env_id}"
        workers = gym.make_vec(name, 1, vectorization_mode="async", vector_kwargs={"context": context})
        single = gym.make(name)
        assert np.array_equal(workers.reset(seed=1)[0][0], single.reset(seed=1)[0])
        actions = workers.action_space.sample()
        assert workers.step(actions)[1][0] == single.step(actions[0])[1]
        workers.close()
        print(env_id)
"""


@pytest.mark.parametrize("env_id", env_ids())
def test_ids_work_in_a_fresh_process_and_its_workers(env_id, tmp_path):
    script = tmp_path / "workers.py"
    script.write_text(WORKERS)
    command = [sys.executable, script, f"spawn={env_id}", f"forkserver={env_id}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == [env_id] * 2, done.stderr
