"""What it costs to add up the rewards and costs of training: the same runs, with a ledger and without."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.extras import has_rl
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.meter import Meter
from spectrum_experiments.players.metered import TrainingTask
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.speed.rows import Row, interleaved
from spectrum_experiments.tasks.scenario import Scenario, built_in

Training = Callable[[Scenario, int, Ledger | None], object]

_LOOP = "a Python Q-table on one env"
_RUNS = [
    ("q-learning", "spot-busy", 2**17),
    ("q-learning", "daily-drawn", 2**16),
    ("q-learning-paper", "spot-light", 2**21),
    ("policy-search", "spot-fleet", 2**20),
    ("constant", "admission-fleet", 2**20),
    ("ppo", "hotspot-strict-fleet", 2**15),
    (_LOOP, "spot-busy", 2**15),
    (_LOOP, "hotspot-strict", 2**15),
]
"""The quickest learners, on which counting weighs the most, and every way in which steps are taken."""
_SLOWDOWN, _GROWTH = 1.03, 1.1
_FEW_STEPS, _MANY_STEPS = 2**14, 2**18


def counting_rows(repeats: int) -> Iterator[Row]:
    for name, task, steps in _RUNS:
        path, scenario = f"Training with counting: {name}, {task}", built_in()[task]
        if name in LEARNERS and LEARNERS[name].deep and not has_rl():
            yield Row(path, None, "x", None, _SLOWDOWN, "needs the extra [rl]")
            continue
        training = _q_table if name == _LOOP else partial(_built_in, name)
        works = [partial(_steps_of, training, scenario, steps, counted) for counted in (True, False)]
        ours, theirs = interleaved(works, 3 * repeats)
        yield Row(path, ours / theirs, "x", None, _SLOWDOWN, "without", ours, theirs)
    many, few = (_peak_kilobytes(built_in()["hotspot-strict"], steps) for steps in (_MANY_STEPS, _FEW_STEPS))
    path = f"Peak memory of {_MANY_STEPS:,} counted steps: hotspot-strict"
    yield Row(path, many / few, "x", None, _GROWTH, f"{_FEW_STEPS:,} steps", many, few, "kB")


def _steps_of(training: Training, scenario: Scenario, steps: int, counted: bool) -> float:
    training(scenario, steps, Ledger(scenario) if counted else None)
    return steps


def _built_in(name: str, scenario: Scenario, steps: int, ledger: Ledger | None) -> None:
    fit(scenario, name, {"steps": steps}, 0, silently, ledger=ledger)


def _q_table(scenario: Scenario, steps: int, ledger: Ledger | None) -> None:
    """The loop that a user would write first."""
    task = TrainingTask(scenario, Meter(steps, 0, ledger=ledger))
    env, rng, top = task.make(), np.random.default_rng(0), task.feature_sizes[0] - 1
    values = np.zeros((top + 1, scenario.market.layout.mask_size))
    state = round(env.reset()[0][0] * top)
    for _ in range(steps):
        action = rng.integers(values.shape[1]) if rng.random() < 0.1 else values[state].argmax()
        observation, reward, _, truncated, _ = env.step(action)
        following = round(observation[0] * top)
        values[state, action] += 0.1 * (float(reward) + 0.99 * values[following].max() - values[state, action])
        state = round(env.reset()[0][0] * top) if truncated else following


def _peak_kilobytes(scenario: Scenario, steps: int) -> float:
    _q_table(scenario, 1, None)  # Imports and compiles.
    tracemalloc.start()
    try:
        _q_table(scenario, steps, Ledger(scenario))
        return tracemalloc.get_traced_memory()[1] / 1000
    finally:
        tracemalloc.stop()
