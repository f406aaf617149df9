"""Show that a change to the code changes no result: record before it, and compare after it.

    python .ci/same_behaviour.py record FOLDER [PART ...] [--only TEXT]
    python .ci/same_behaviour.py compare FOLDER [PART ...] [--only TEXT]

The parts are `weights`, `solvers` and `scores`, and `--only` keeps the cases whose names hold the text. Weights must
agree in every bit, and numbers to rounding. Bits depend on the processor and the libraries, so this is no test: record
and compare on one machine.
"""

import argparse
import hashlib
import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import spectrum_experiments as gym
from spectrum_envs import SpectrumError
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import built_in, resolve

ROUNDING = 1e-9
SEED = 100
LONGEST_LIST = 12
"""A longer list of numbers is recorded as a few sums."""
UNSTABLE_KEYS = {"seconds", "date", "out", "files", "versions", "machine", "command", "notes", "code", "cpu_seconds"}

TASKS = (
    "spot-busy",
    "spot-fleet-blind",
    "admission-peaks",
    "hotspot-strict",
    "hotspot-strict-fleet",
    "cmvno-soft-limits",
    "multichannel-wide",
    "tiered-random",
)
FINITE = ("spot-busy", "admission-rush-hour", "hotspot-small", "hotspot-strict", "duopoly")
SLOW_TRAININGS = [
    ("model-based", "spot-busy", {"steps": 2**19}),
    ("model-based", "hotspot-strict", {"steps": 2**17}),
    ("model-based", "duopoly-rivals", {"steps": 2**17}),
    ("q-learning", "hotspot-strict", {"steps": 2**15, "tiles": False}),
    ("q-learning-paper", "spot-busy", {}),
    ("ppo", "hotspot-strict", {"steps": 2**13, "lean": False}),
    ("ppo", "hotspot-strict-fleet", {"steps": 2**13, "lean": False}),
    ("ppo", "hotspot-strict-fleet", {"steps": 2**15, "pool_cells": True}),
    ("ppo", "tiered-random", {"steps": 2**13, "lean": False, "starts": 2}),
    ("ppo-default", "spot-busy", {"steps": 2**13}),
    ("maskable-ppo", "hotspot-strict", {"steps": 2**16}),
    ("recurrent-ppo", "hotspot-strict", {"steps": 2**12}),
    ("a2c", "hotspot-strict", {"steps": 2**13}),
    ("a2c", "hotspot-strict-fleet", {"steps": 2**13}),
    ("dqn", "hotspot-strict-fleet", {"steps": 2**15, "buffer_size": 2**15}),
    ("sac", "cmvno-soft-limits", {"steps": 2**13}),
    ("td3", "tiered-random", {"steps": 2**13}),
]


def digest(weights):
    hashed = hashlib.sha256()
    for name, values in sorted(weights.items()):
        hashed.update(f"{name} {values.dtype} {values.shape}".encode() + np.ascontiguousarray(values).tobytes())
    return hashed.hexdigest()[:16]


def trained(learner, task, options):
    curve = []

    def on_checkpoint(scenario, agent, steps):
        curve.append(f"{steps} {digest(agent.weights)}")

    agent = fit(resolve(task), learner, options, SEED, silently, on_checkpoint)
    checkpoints = hashlib.sha256(" ".join(curve).encode()).hexdigest()[:16]
    return {"weights": digest(agent.weights), "steps": agent.record.steps, "checkpoints": checkpoints}


def weight_cases():
    budgets = dict.fromkeys(["constant", "policy-search"], 2**18)
    budgets |= dict.fromkeys(["q-learning", "model-based", "deep-q", "ppo", "ppo-memory"], 2**15)
    runs = [(learner, task, {"steps": steps}) for learner, steps in budgets.items() for task in TASKS]
    for learner, task, options in runs + SLOW_TRAININGS:
        yield f"{learner} on {task} {json.dumps(options)}", partial(trained, learner, task, options)


def modelled(task):
    model = gym.finite_model(task)
    values = np.where(model.masks, model.action_values, 0.0)
    uniform = model.masks / model.masks.sum(axis=1, keepdims=True)
    found = {"optimum": model.optimum, "multipliers": model.multipliers, "uniform": model.value(uniform)}
    return found | {"rewards": model.rewards[model.masks], "action_values": values.ravel()}


def solver_cases():
    for task in built_in():
        yield f"solve {task}", partial(gym.solve, task)
    for task in FINITE:
        yield f"finite_model {task}", partial(modelled, task)
    explained = [(task, "random") for task in (*FINITE, "daily-opposed", "multichannel", "online-linear", "tiered")]
    for task, agent in [*explained, ("spot-fleet", "threshold"), ("hotspot-qos", "optimal")]:
        yield f"explain {agent} on {task}", partial(gym.explain, task, agent, episodes=8, top=1)


def learned_and_scored(learner, task):
    with tempfile.TemporaryDirectory() as folder:
        curve = gym.train(task, learner, Path(folder, "agent"), steps=2**14, seed=SEED)["curve"]
        found = gym.evaluate(task, Path(folder, "agent"), episodes=8)
    return {"curve": [list(point) for point in curve], "result": found | {"agent": learner}}


def ranked(preset, **arguments):
    with tempfile.TemporaryDirectory() as folder:
        found = gym.leaderboard(preset, folder, workers=1, **arguments)
    return {"overall": found["overall"], "benchmark": found["benchmark"]}


def reported(preset):
    """Digests of what a published board is rendered as."""
    with tempfile.TemporaryDirectory() as folder:
        gym.report(out=folder, preset=preset)
        texts = [path for path in sorted(Path(folder).iterdir()) if path.suffix in (".md", ".csv", ".tex")]
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest()[:16] for path in texts}


def score_cases():
    for task in (*TASKS, "duopoly-rivals", "online-drawn", "daily-opposed", "multicast-butterfly"):
        yield f"q-learning on {task}", partial(learned_and_scored, "q-learning", task)
    for task in ("spot-busy", "spot-fleet", "hotspot-strict", "admission-peaks", "duopoly"):
        yield f"deep-q on {task}", partial(learned_and_scored, "deep-q", task)
    tasks = ["spot-busy", "hotspot-strict", "cmvno-spikes"]
    yield "board quick", partial(ranked, "quick", scenarios=tasks, agents=["q-learning"], steps=2**14, seeds=2)
    for preset in ("benchmark", "benchmark-2"):
        yield f"board {preset}", partial(ranked, preset, scenarios=tasks[:2], agents=["optimal"])
    for preset in ("full", "benchmark", "benchmark-2"):
        yield f"report {preset}", partial(reported, preset)


PARTS = {"weights": weight_cases, "solvers": solver_cases, "scores": score_cases}


def flat(value, path=""):
    """Each number or text in a result, by its path."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple) and len(value) > LONGEST_LIST and all(isinstance(x, float) for x in value):
        numbers = np.nan_to_num(value, posinf=0.0, neginf=0.0)
        value = {"count": len(numbers), "mean": numbers.mean(), "tilted": np.mean(numbers * np.cos(range(len(value))))}
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    parts = [flat(part, f"{path}/{key}") for key, part in value.items() if key not in UNSTABLE_KEYS]
    return {key: leaf for part in parts for key, leaf in part.items()}


def outcome(case):
    try:
        return flat(case())
    except SpectrumError as error:
        return {"refused": str(error)}


def agree(old, new):
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=ROUNDING, abs_tol=ROUNDING) or (math.isnan(old) and math.isnan(new))
    return old == new


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--only", default="")
    asked = parser.parse_args()
    compared = differing = 0
    for part in asked.parts:
        path = asked.folder / f"{part}.jsonl"
        results = ((name, outcome(case)) for name, case in PARTS[part]() if asked.only in name)
        if asked.action == "record":
            asked.folder.mkdir(parents=True, exist_ok=True)
            path.write_text("".join(json.dumps(result) + "\n" for result in results))
            continue
        recorded = dict(map(json.loads, path.read_text().splitlines()))
        for name, new in results:
            old = recorded[name]
            keys = [key for key in old | new if not agree(old.get(key, "absent"), new.get(key, "absent"))]
            compared, differing = compared + 1, differing + bool(keys)
            for key in keys[:5]:
                print(f"{name}: {key} was {old.get(key, 'absent')}, and is {new.get(key, 'absent')}", flush=True)
    if asked.action == "compare":
        print(f"{differing} of {compared} cases differ")
        sys.exit(differing > 0 or not compared)


if __name__ == "__main__":
    main()
