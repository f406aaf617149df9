"""How long `evaluate` takes to score a stable-baselines3 network. The weights are untrained, which costs the same."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrum_agents import make_sb3_env
from spectrum_agents.extras import has_rl
from spectrum_baselines.core.lookup import suite_for
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.speed.rows import Row, interleaved
from spectrum_experiments.tasks.presets import PRESETS
from spectrum_experiments.tasks.scenario import built_in

_MESH, _LOSSY, _HIDDEN = "multicast-mesh", "multicast-lossy", "spot-fleet-hidden"
_TRAINING_STEPS, _PREDICT_CALLS = 2**15, 50
_PREDICT, _TRAINING = "its predict() alone, for as many steps", f"training ppo-default for 2^15 steps on {_LOSSY}"


def scoring_rows(repeats: int) -> Iterator[Row]:
    """Each scoring takes seconds, and is timed once, after a short one has compiled and solved what it needs.

    Where the peers take 85, 31 and 36 seconds, the targets stand for 10, 10 and 4.
    """
    if not has_rl():
        yield Row("scoring a network", None, "x", 1.0, None, "needs the extra [rl]")
        return
    for name, recurrent, target in ((_MESH, False, 8.5), (_HIDDEN, True, 3.1)):
        model = _model(name, recurrent)
        ours, lanes = _seconds_to_score(name, model)
        theirs = _seconds_in_predict(name, model, lanes, repeats)
        path = f"scoring {'a 32-unit LSTM' if recurrent else 'an MLP'}: {name}"
        yield Row(path, theirs / ours, "x", target, None, _PREDICT, ours, theirs, "s")
    fit(built_in()[_LOSSY], "ppo-default", {"steps": 0}, 0, silently)  # Imports and compiles.
    training = fit(built_in()[_LOSSY], "ppo-default", {"steps": _TRAINING_STEPS}, 0, silently).record.seconds
    others = [name for name in (_LOSSY, *PRESETS["benchmark"].tasks) if name != _MESH]
    seconds = {name: _seconds_to_score(name, _model(name, False))[0] for name in others}
    lossy, slowest = seconds.pop(_LOSSY), max(seconds, key=seconds.__getitem__)
    yield Row(f"scoring an MLP: {_LOSSY}", lossy / training, "x", None, 1.5, _TRAINING, lossy, training, "s")
    path, ours = f"scoring an MLP: {slowest}, the slowest other task", seconds[slowest]
    yield Row(path, ours / training, "x", None, 0.11, _TRAINING, ours, training, "s")


@globals_kept()
def _model(name: str, recurrent: bool) -> Any:
    from sb3_contrib import RecurrentPPO
    from stable_baselines3 import PPO

    env = make_sb3_env(built_in()[name].env, **built_in()[name].arguments)
    if recurrent:
        return RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 32}, seed=0, device="cpu")
    return PPO("MlpPolicy", env, seed=0, device="cpu")


@globals_kept()
def _seconds_to_score(name: str, model: Any) -> tuple[float, int]:
    """Also the lanes that were played side by side."""
    scenario = built_in()[name]
    measure(scenario, make_player(scenario, model, {}, 1, silently), 1, 2, silently)
    started = time.thread_time()
    found = measure(scenario, make_player(scenario, model, {}, 0, silently), 0, None, silently)
    return time.thread_time() - started, len(found.values) * (len(found.fleet.cells) if found.fleet else 1)


def _seconds_in_predict(name: str, model: Any, lanes: int, repeats: int) -> float:
    plan = suite_for(built_in()[name].market, built_in()[name].max_episode_steps).plan
    observations = np.random.default_rng(0).random((lanes, *model.observation_space.shape), np.float32)

    def predict() -> float:
        state = None
        for _ in range(_PREDICT_CALLS):
            _, state = model.predict(observations, state, deterministic=True)
        return _PREDICT_CALLS

    return interleaved([predict], repeats)[0] * (plan.warmup + plan.steps) / 1e6
