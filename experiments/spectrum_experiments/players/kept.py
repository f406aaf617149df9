"""Saving a trained agent of any form, so that `evaluate` can open it.

A built-in learner's agent becomes a folder, which is loaded without running code. A stable-baselines3 model becomes a
zip, and anything else a pickle: loading either can run code. Beside those two, `NAME.json` says what they played.
"""

import copy
import io
import os
import pickle
import pickletools
import platform
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from spectrum_agents.saved import TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.compile.sources import is_installed, is_ours
from spectrum_envs.core.io.stored import read_record, record_text, write_together
from spectrum_experiments.players import models, user_code
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.pickling import by_value, pickled
from spectrum_experiments.tasks.scenario import Scenario
from spectrum_experiments.tasks.user_modules import search

PICKLE = ".pkl"

_STATISTICS = "_vecnormalize.pkl"
_MODEL = "stable_baselines3.common.base_class.BaseAlgorithm"
_ONLY_FOR_TRAINING = ("env", "_logger", "replay_buffer", "rollout_buffer")
_PYTHON = ".".join(platform.python_version_tuple()[:2])


class KeptRecord(Arguments):
    format: Literal["spectrum-gym-kept"] = "spectrum-gym-kept"
    version: Literal[1] = 1
    env: str
    face: dict[str, Any]
    """The face arguments that the agent was trained with."""
    python: str


def record_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


@globals_kept()
def save_agent(agent: Any, env: str, face: Mapping[str, Any], stem: Path) -> Path:
    """Save what a learner returned as the folder `stem`, or as a zip or pickle of that name. Returns its path."""
    if isinstance(agent, str | os.PathLike) and os.path.isdir(agent):
        agent = TrainedAgent.load(Path(agent))
    if isinstance(agent, TrainedAgent):
        agent.save(stem)
        return stem
    try:
        files = _contents(agent)
    except Exception as error:  # Pickling can raise anything.
        raise SpectrumError(
            f"the agent cannot be saved ({type(error).__name__}: {error}): "
            "return one that holds only what it needs in order to act"
        ) from error
    path = stem.with_name(stem.name + next(iter(files)))
    record = record_text(KeptRecord(env=env, face=dict(face), python=_PYTHON))
    named = {stem.with_name(stem.name + ending): contents for ending, contents in files.items()}
    write_together(named | {record_file(path): record.encode()})
    if _STATISTICS not in files:  # Those of an agent that was overwritten would be taken for this one's.
        stem.with_name(stem.name + _STATISTICS).unlink(missing_ok=True)
    return path


def read_kept(path: Path) -> KeptRecord | None:
    """None for a file that `save_agent` did not write."""
    file = record_file(path)
    if not file.is_file() or (file.stat().st_size and b"spectrum-gym-kept" not in file.read_bytes()):
        return None
    return read_record(file, KeptRecord)


def on_its_face(scenario: Scenario, record: KeptRecord) -> Scenario:
    """The scenario as the agent saw it in training. Arguments that the scenario states are kept."""
    return scenario.replace(arguments=record.face | scenario.arguments)


def load_pickle(path: Path) -> Any:
    """The agent in a pickle that `save_agent` wrote. This runs its code."""
    record = read_kept(path)
    if record is None:
        raise SpectrumError(
            f"{path} has no {record_file(path).name} beside it: copy the two together, "
            "or load a pickle of your own in a .py file and pass file.py:NAME"
        )
    search(os.getcwd())
    try:
        contents = path.read_bytes()
        if record.python == _PYTHON or all(word != "CodeType" for _, word, _ in pickletools.genops(contents)):
            return pickle.loads(contents)
    except Exception as error:  # Unpickling can raise anything.
        raise SpectrumError(
            f"cannot load {path} ({type(error).__name__}: {error}): "
            "restore it, and install the libraries that it was trained with"
        ) from error
    raise SpectrumError(f"{path} holds the bytecode of Python {record.python}, not {_PYTHON}: open it under that one")


def _contents(agent: Any) -> dict[str, bytes]:
    """The agent's files by the endings of their names, its own first."""
    if isinstance(agent, str | os.PathLike) and os.path.isfile(agent):
        if Path(agent).suffix == PICKLE:
            return {PICKLE: Path(agent).read_bytes()}
        from spectrum_agents.loading.vecnormalize import candidates

        meant, others = candidates(Path(agent))
        statistics = meant or (others if len(others) == 1 else [])
        return {".zip": Path(agent).read_bytes()} | ({_STATISTICS: statistics[0].read_bytes()} if statistics else {})
    if isinstance(agent, str) and user_code.is_reference(agent):
        agent = user_code.load(agent, 0)
    try:
        return _serialised(models.uncompiled(agent), _users_modules())
    except Exception:  # That code uses a global that cannot be pickled, so it is only named.
        return _serialised(models.uncompiled(agent), [])


def _serialised(agent: Any, modules: list[ModuleType]) -> dict[str, bytes]:
    """With the functions and classes of `modules`, so that the agent outlives edits to their files."""
    with by_value(modules):
        if not models.derives_from(agent, _MODEL):
            return {PICKLE: pickled(agent, substitute=_bare_model)}
        stream = io.BytesIO()
        agent.save(stream)
        statistics = agent.get_vec_normalize_env()
        return {".zip": stream.getvalue()} | ({_STATISTICS: pickled(statistics)} if statistics else {})


def _bare_model(part: Any) -> Any:
    """A model inside a function or another object goes without its env and its buffers."""
    if not models.derives_from(part, _MODEL):
        return None
    bare = copy.copy(part)
    vars(bare).update(dict.fromkeys(_ONLY_FOR_TRAINING))
    return bare


def _users_modules() -> list[ModuleType]:
    modules = []
    for module in list(sys.modules.values()):
        file, name = (getattr(module, "__dict__", {}).get(key) for key in ("__file__", "__name__"))
        users = isinstance(file, str) and file.endswith(".py") and not is_installed(Path(file))
        if users and name in sys.modules and not is_ours(name):
            modules.append(module)
    return modules
