"""Threads change how fast a vector env steps, and nothing else."""

import copy
import gc
import multiprocessing
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from spectrum_envs import SpectrumError
from spectrum_envs.core.compile import threads
from spectrum_envs.core.compile.jit import kernel

MARKET = "Spectrum/TieredPricing-v0"
LANES = 203


@pytest.fixture
def eager(monkeypatch):
    """Share every step, however cheap it is and however few the cores."""
    monkeypatch.setattr(threads, "cores", lambda: 8)
    monkeypatch.setattr(threads.ThreadPool, "step", threads.ThreadPool._share)


def helpers():
    return sum(thread.name == "spectrum-lanes" for thread in threading.enumerate())


def started(env_id=MARKET, **arguments):
    arguments = {"user_scales": [0.5, 1, 2]} | arguments if env_id == MARKET else arguments
    env = gym.make_vec(env_id, LANES, max_episode_steps=7, **arguments)
    env.reset(seed=3)
    return env


def play(env, steps=30):
    env.action_space.seed(1)
    record = []
    for step in range(steps):
        *arrays, info = env.step(env.action_space.sample())
        arrays += [value for value in info.values() if isinstance(value, np.ndarray) and value.dtype != object]
        record.append([array.tobytes() for array in arrays])
        if step == 2:
            env.reset(options={"reset_mask": np.arange(LANES) % 3 == 0})
    return record


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("count", [2, 5])
def test_results_are_the_same_for_any_number_of_threads(eager, count, mode):
    env = started(threads=count, autoreset_mode=mode)
    assert play(env) == play(started(autoreset_mode=mode))
    assert helpers() == count - 1
    env.close()
    assert helpers() == 0


def test_a_fleet_is_the_same_on_threads(eager):
    fleet = {"cells": [{"primary_rate": 3}, {"primary_rate": 12}]}
    env = started("Spectrum/SpotPricing-v0", fleet=fleet, threads=3)
    assert play(env) == play(started("Spectrum/SpotPricing-v0", fleet=fleet))
    env.close()


def test_errors_are_the_same_and_step_no_lane(eager):
    outcomes = []
    for count in (1, 4):
        env = started(threads=count, autoreset_mode="Disabled")
        actions = np.full(env.action_space.shape, 3.0)
        actions[[150, 199], 1] = np.nan
        with pytest.raises(SpectrumError, match="lane 150") as refusal:
            env.step(actions)
        record = play(env, 7)
        with pytest.raises(ResetNeeded, match="lane 1 has ended"):
            env.step(actions)
        outcomes.append((str(refusal.value), record))
        env.close()
    assert outcomes[0] == outcomes[1]


@kernel
def fragile(job, phase, part, parts):
    counts, broken = job
    if phase == threads.STEP:
        if broken and part == 5:
            raise ValueError("first")
        if broken and part > 5:
            raise IndexError("later")
        counts[part] += 1
    return phase


def test_a_kernel_that_raises_gives_its_first_error_and_the_threads_go_on():
    workers, counts = threads._Workers(threads.shared(fragile), 3, 12), np.zeros(12)
    for _ in range(50):
        assert workers.step((counts, 0)) == 12
        with pytest.raises(ValueError, match="first"):
            workers.step((counts, 1))
    workers.dismiss()
    assert counts.tolist() == [100] * 5 + [50] * 7


def test_the_caller_steps_the_lanes_of_threads_that_cannot_start(eager, monkeypatch):
    env, start, allowed = started(threads=4), threading.Thread.start, iter([True, False, False])

    def limited(thread):
        if not next(allowed, True):
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    assert play(env) == play(started()) and helpers() == 1
    env.close()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_threaded_env_survives_copy_pickle_fork_and_close(eager):
    env, serial = started(threads=2), started()
    assert play(env, 4) == play(serial, 4)
    expected = play(serial)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert play(twin) == expected
        twin.close()

    def in_child():
        assert play(env) == expected and helpers() == 1
        env.close()

    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0
    env.close()
    assert play(env) == expected
    env.close()


def test_threads_end_with_an_env_that_is_dropped(eager):
    env = started(threads=3)
    play(env, 2)
    assert helpers() == 2
    del env
    gc.collect()
    assert helpers() == 0


def test_the_sb3_env_takes_threads(eager):
    pytest.importorskip("stable_baselines3")
    from spectrum_agents import make_sb3_env

    results = []
    for count in (1, 2):
        env = make_sb3_env(MARKET, 32, seed=0, threads=count, user_scales=[0.5, 2])
        env.reset()
        results.append([env.step(np.zeros((32, *env.action_space.shape)))[1].tolist() for _ in range(5)])
        assert helpers() == count - 1
        env.close()
    assert results[0] == results[1] and helpers() == 0


@pytest.mark.parametrize(
    ("lanes", "serial", "shared", "least", "most"),
    [(1024, 1e-3, 6e-4, 0.95, 1), (1024, 1e-3, 2e-3, 0.001, 0.01), (1024, 2e-5, 1e-5, 0, 0), (7, 1e-3, 6e-4, 0, 0)],
)
def test_steps_are_shared_only_where_that_pays(monkeypatch, lanes, serial, shared, least, most):
    costs, now = [], [0.0]

    class Drivers:
        def step_lanes(self, cost=serial):
            costs.append(cost)
            now[0] += cost

    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(threads.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(threads.ThreadPool, "_share", lambda pool, drivers, job: drivers.step_lanes(shared))
    pool = threads.ThreadPool(2, lanes)
    for _ in range(5000):
        pool.step(Drivers(), ())
    assert least <= costs.count(shared) / 5000 <= most


@pytest.mark.parametrize("count", [0, -1, 1.5, "2", True, 257])
def test_a_bad_number_of_threads_is_refused(count):
    with pytest.raises(SpectrumError, match=r"threads=.* from 1 to 256"):
        gym.make_vec(MARKET, 4, threads=count)
