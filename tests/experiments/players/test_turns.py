"""Calls from several threads give what they give one after another, and none waits for ever."""

import multiprocessing
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from spectrum_envs import Agent, SpectrumError
from spectrum_experiments import evaluate, train
from spectrum_experiments.players import turns

TASK = "admission-fixed-prices"


class Drawing(Agent):
    """Plays from the global generators, and lets other threads run at every step."""

    def __init__(self, on_reset=lambda: None):
        self.on_reset = on_reset

    def reset(self, observation_space, action_space, lanes, seed):
        self.on_reset()

    def act(self, observations, masks):
        time.sleep(1e-4)
        return (np.random.randint(3, size=len(observations)) + random.randrange(3)) % 3


def value(seed=0, on_reset=lambda: None):
    return evaluate(TASK, Drawing(on_reset), seed=seed, episodes=4)["value"]


def test_threads_get_the_serial_scores():
    serial = list(map(value, range(4)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, range(4))) == serial
    assert len(set(serial)) > 1


def test_a_call_leaves_the_threading_module_alone():
    before, during = dict(vars(threading.Thread)), []
    value(0, lambda: during.append(dict(vars(threading.Thread))))
    assert during and all(seen == before for seen in during)


def test_a_thread_that_starts_during_the_call_of_another_worker_waits_for_it():
    expected, playing, order = value(1), threading.Event(), []

    def slowly():
        playing.set()
        time.sleep(3 * turns._LOOK_SECONDS)
        order.append("first")

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(value, 1, slowly)
        assert playing.wait(30)
        second = pool.submit(value, 1, lambda: order.append("second"))
        assert first.result(30) == second.result(30) == expected
    assert order == sorted(order)


def test_threads_train_the_serial_networks(tmp_path):
    def weights(number):
        train(TASK, "a2c", tmp_path / str(number), steps=256, seed=number % 2, options={"lanes": 4})
        with np.load(tmp_path / str(number) / "weights.npz") as arrays:
            return arrays["action_net.weight"].tolist()

    serial = list(map(weights, (0, 1)))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(weights, (2, 3))) == serial


def test_an_agent_may_evaluate_others_even_in_a_pool_that_it_keeps():
    serial, inner = list(map(value, range(3))), []
    with ThreadPoolExecutor(2) as pool:
        for nested in (map, *[lambda *work: pool.map(*work, timeout=30)] * 2):
            assert value(0, lambda nested=nested: inner.append(list(nested(value, range(3))))) == serial[0]
    assert len(inner) >= 3 and all(found == serial for found in inner)


def test_an_agent_in_a_worker_may_evaluate_others_in_threads_of_its_own():
    serial, inner = list(map(value, range(3))), []

    def nested():
        with ThreadPoolExecutor(2) as pool:
            inner.append(list(pool.map(value, range(3), timeout=30)))

    with ThreadPoolExecutor(2) as workers:
        assert workers.submit(value, 0, nested).result(60) == serial[0]
    assert inner and all(found == serial for found in inner)


def test_an_agent_on_the_main_thread_may_poll_the_thread_that_evaluates():
    expected, inner = value(1), []

    def polling():
        thread, deadline = threading.Thread(target=lambda: inner.append(value(1))), time.monotonic() + 30
        thread.start()
        while thread.is_alive():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    value(0, polling)
    assert set(inner) == {expected}


def test_a_long_wait_is_explained(monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE_SECONDS", 0.01)
    expected = value()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with pytest.warns(UserWarning, match="take turns") as warned, turns.turn():
            waiting, deadline = pool.submit(value), time.monotonic() + 30
            while not warned and time.monotonic() < deadline:
                time.sleep(0.01)
        assert waiting.result(30) == expected


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_child_does_not_wait_for_a_thread_that_it_lacks():
    expected, playing, forked = value(), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(value, 0, lambda: (playing.set(), forked.wait(30)))
        assert playing.wait(30)
        with multiprocessing.get_context("fork").Pool(1) as children:
            forked.set()
            assert children.apply_async(value).get(30) == other.result(30) == expected


@pytest.mark.parametrize("mistake", [{"episodes": 1}, {"seed": 2**32}])
def test_a_mistake_is_refused_before_an_agent_is_made(mistake):
    class Costly(Drawing):
        def __init__(self):
            raise AssertionError

    with pytest.raises(SpectrumError, match=next(iter(mistake))):
        evaluate(TASK, Costly, **mistake)
