"""Agents from other people's stable-baselines3 scripts. Loading one unpickles it, which can run code."""

import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3 as sb3

from spectrum_agents.multi_choice import speed_up
from spectrum_agents.networks import NetworkAgent
from spectrum_envs import SpectrumError

# A zip does not record its algorithm, and loads silently as a wrong one. Its policy's module does tell.
_BY_POLICY = {
    "maskable": sb3_contrib.MaskablePPO,
    "recurrent": sb3_contrib.RecurrentPPO,
    "qrdqn": sb3_contrib.QRDQN,
    "tqc": sb3_contrib.TQC,
    "crossq": sb3_contrib.CrossQ,
    "ars": sb3_contrib.ARS,
    "dqn": sb3.DQN,
    "sac": sb3.SAC,
    "td3": sb3.TD3,
}
# Only the policy is wanted: leave out schedules, which are tied to a Python version, and the buffer.
_UNUSED: dict[str, Any] = {
    "learning_rate": 0.0,
    "lr_schedule": lambda _: 0.0,
    "clip_range": 0.2,
    "buffer_size": 1,
}


def load_zip(path: Path) -> NetworkAgent:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        model = _algorithm(data).load(path, device="cpu", custom_objects=_UNUSED)
        statistics = normalisation_file(path)
        normalize = pickle.loads(statistics.read_bytes()).normalize_obs if statistics else None
    except Exception as error:  # Unpickling can raise anything.
        raise SpectrumError(
            f"cannot load {path} ({type(error).__name__}: {' '.join(str(error).split())}): "
            "pass a zip written by a stable-baselines3 model's save()"
        ) from None
    speed_up(model.policy)
    return NetworkAgent(model.policy, normalize)


def normalisation_file(path: Path) -> Path | None:
    """The `VecNormalize` statistics saved beside the zip, under any of the customary names."""
    names = (
        f"{path.stem}_vecnormalize.pkl",
        f"{path.stem}/vecnormalize.pkl",
        "vecnormalize.pkl",
        "vec_normalize.pkl",
    )
    return next((path.parent / name for name in names if (path.parent / name).is_file()), None)


def _algorithm(data: dict[str, Any]) -> Any:
    for part in data["policy_class"].get("__module__", "").split("."):
        if part in _BY_POLICY:
            return _BY_POLICY[part]
    # What is left is an actor-critic policy, or a subclass from the user's own module.
    marks = {"exploration_fraction": sb3.DQN, "target_entropy": sb3.SAC, "policy_delay": sb3.TD3}
    marks |= {"clip_range": sb3.PPO, "cg_max_steps": sb3_contrib.TRPO}
    return next((algorithm for key, algorithm in marks.items() if key in data), sb3.A2C)
