"""Released envs replay the episodes that a release played from the same seeds. Never record a case again.

Flags and masks must match exactly. Floats are compared through randomly weighted sums, to 1e-12 of the sum of their
sizes, because `exp`, `log` and LAPACK may round differently on another CPU. To check every bit on one machine, run
this file as a script before and after a change, and compare what it prints. The same output adds a new id's cases.
"""

import hashlib
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from spectrum_envs.core.registry import BUILT_IN
from spectrum_envs.fleets.family import base_of

RECORD = Path(__file__).with_name("released_episodes.jsonl")
CASES = [json.loads(line) for line in RECORD.read_text().splitlines()]
STEPS, LANES, LIMIT = 150, 3, 60


def actions(space, luck, lanes):
    """From the one generator whose stream NumPy has frozen."""
    if isinstance(space, gym.spaces.Box):
        return np.clip(luck.uniform(-1.1, 1.1, (lanes, *space.shape)), -1, 1).astype(np.float32)
    counts = space.nvec if isinstance(space, gym.spaces.MultiDiscrete) else space.n
    return (luck.random_sample((lanes, *space.shape)) * counts).astype(np.int64)


def play(env, space, steps, lanes=None):
    """Everything that an agent is shown, by name. Odd steps favour feasible choices, to reach busy states."""
    luck, seen = np.random.RandomState(1), {}

    def note(**values):
        for name, value in values.items():
            seen.setdefault(name, []).append(np.array(value))

    note(observations=env.reset(seed=7)[0])
    for step in range(steps):
        action = actions(space, luck, lanes or 1)
        if not isinstance(space, gym.spaces.Box):
            masks = env.unwrapped.action_masks()
            note(masks=masks)
            if step % 2 and isinstance(space, gym.spaces.Discrete):
                action = (np.atleast_2d(masks) * luck.random_sample((len(action), space.n))).argmax(axis=1)
        observations, rewards, terminated, truncated, info = env.step(action if lanes else action[0])
        if "costs" in info:
            note(costs=info["costs"])
        info = {key: value for key, value in info.items() if key not in ("costs", "_costs")}
        note(observations=observations, rewards=rewards, ends=[terminated, truncated], info=list(info.values()))
        if not lanes and (terminated or truncated):
            note(observations=env.reset()[0])
    return {name: np.array(values) for name, values in seen.items()} | {"keys": np.array(" ".join(info).encode())}


def episodes(case):
    single = gym.make(case["id"], disable_env_checker=True, **case["arguments"])
    vector = gym.make_vec(case["id"], LANES, max_episode_steps=LIMIT, **case["arguments"])
    played = {
        "single": play(single, single.action_space, case.get("steps", STEPS)),
        "vector": play(vector, single.action_space, STEPS, LANES),
    }
    return {f"{face} {name}": values for face, seen in played.items() for name, values in seen.items()}


def digest(values):
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()[:12]


def fingerprint(values):
    if values.dtype.kind != "f":
        return digest(values)
    return float((values * np.random.RandomState(2).uniform(1, 2, values.shape)).sum())


@pytest.mark.filterwarnings("ignore:max_episode_steps=60 has no effect")
@pytest.mark.parametrize("case", CASES, ids=[f"{case['id'].partition('/')[2]}-{i}" for i, case in enumerate(CASES)])
def test_a_released_env_replays_its_episodes(case):
    played = episodes(case)
    assert played.keys() - case["played"].keys() <= {"single costs", "vector costs"}  # Release 0.1.0 had no costs.
    for name, expected in case["played"].items():
        values = played[name]
        if values.dtype.kind == "f":
            # One float32 may round the other way.
            slack = 1e-12 * np.abs(values).sum(dtype=float) + (values.dtype == np.float32) * 2.0**-23
            expected = pytest.approx(expected, rel=0, abs=slack)
        assert fingerprint(values) == expected, name


def test_every_id_and_every_face_of_a_market_is_recorded():
    assert {case["id"] for case in CASES} == BUILT_IN
    markets = [base_of(gym.make(case["id"], **case["arguments"]).unwrapped.market) for case in CASES]
    recorded = {(market.env_id, market.actions) for market in markets}
    assert recorded == {(market.env_id, face) for market in markets for face in market.faces()}


if __name__ == "__main__":
    for case in CASES:
        played = episodes(case)
        bits = digest(np.array([digest(values) for values in played.values()]))
        print(
            json.dumps(case | {"played": {name: fingerprint(values) for name, values in played.items()}, "bits": bits})
        )
