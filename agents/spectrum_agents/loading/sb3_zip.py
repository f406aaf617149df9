"""Policies from other people's stable-baselines3 scripts. Loading one unpickles it, which can run code."""

import base64
import importlib
import io
import json
import pickle
import pickletools
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy

from spectrum_agents.loading.torch_module import uncompiled
from spectrum_agents.loading.vecnormalize_clues import ARRAYS, Clues
from spectrum_agents.sb3.multi_choice import speed_up
from spectrum_envs import SpectrumError

_DEFINITION = ("policy_class", "policy_kwargs", "observation_space", "action_space")
_WEIGHTS = "policy.pth"
_TORCH_MARKS = ("/data.pkl", "/archive_format")
"""Entries that `torch.save`, TorchScript and `torch.export.save` write."""
_PICKLED = ":serialized:"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def load_zip(path: Path) -> tuple[BasePolicy, Clues]:
    """The policy alone is rebuilt: a zip does not record its algorithm, and its schedules suit one Python version."""
    with _opened(path) as archive:
        data, python = json.loads(archive.read("data")), _saved_under(archive)
        in_torch = _WEIGHTS in archive.namelist()
        pickles = _pickles(data, (*_DEFINITION, *ARRAYS) if in_torch else tuple(data))
        if any(holds_foreign_code(pickled, python) for pickled in pickles.values()):
            raise SpectrumError(
                f"{path} holds a class or function of its script as the bytecode of Python {python}, which would crash "
                f"this Python {_PYTHON}: score it under Python {python}, or build the same model here, load its "
                f"weights with model.set_parameters({str(path)!r}), and pass or save that model"
            )
        if not in_torch:
            model = _sbx_algorithm(path, data).load(path)
            return model.policy, Clues.of(vars(model), python)
        data |= {key: pickle.loads(pickled) for key, pickled in pickles.items()}
        policy_type, arguments, *spaces = map(data.get, _DEFINITION)
        arguments = dict(arguments or {})
        if data.get("use_sde"):
            arguments["use_sde"] = True
        if "pop_size" in data:  # ARS has no optimiser, and so no schedule.
            policy = policy_type(*spaces, **arguments)
        else:
            policy = policy_type(*spaces, lambda _: 0.0, **arguments)
        policy = uncompiled(policy)
        weights = torch.load(io.BytesIO(archive.read(_WEIGHTS)), "cpu", weights_only=True)
        policy.load_state_dict({re.sub(r"\b_orig_mod\.", "", name): values for name, values in weights.items()})
    speed_up(policy)
    return policy, Clues.of(data, python)


def _sbx_algorithm(path: Path, data: dict[str, Any]) -> Any:
    """SBX pickles its whole policy, which only its own `load` restores. Each algorithm has a package of its name."""
    library, _, rest = str(data["policy_class"].get("__module__")).partition(".")
    if library == "sbx":
        package = rest.partition(".")[0]
        for name, algorithm in vars(importlib.import_module(library)).items():
            if name.lower() == package and isinstance(algorithm, type):
                return algorithm
    raise SpectrumError(
        f"{path} holds neither torch weights nor one of SBX's own policies: load it with the class that saved it, "
        "and pass that model to evaluate, or as --agent file.py:model"
    )


def names_in(path: Path) -> set[str]:
    """Names that include every top-level module that the zip's policy needs. Nothing is run."""
    with _opened(path) as archive:
        pickles = _pickles(json.loads(archive.read("data")), _DEFINITION)
        return {word.partition(".")[0] for pickled in pickles.values() for word in _words(pickled)}


def holds_foreign_code(pickled: bytes, python: str | None) -> bool:
    """Whether a pickle from that version of Python holds bytecode that this version cannot run. Nothing is run.

    cloudpickle stores the functions and classes of a script by value, and asks for `CodeType` to rebuild each function.
    """
    return python not in (None, _PYTHON) and "CodeType" in _words(pickled)


def _saved_under(archive: zipfile.ZipFile) -> str | None:
    text = archive.read("system_info.txt").decode(errors="replace") if "system_info.txt" in archive.namelist() else ""
    found = re.search(r"Python: (\d+\.\d+)", text)
    return found[1] if found else None


def _pickles(data: dict[str, Any], keys: tuple[str, ...]) -> dict[str, bytes]:
    entries = {key: data[key] for key in keys if isinstance(data.get(key), dict)}
    return {key: base64.b64decode(entry[_PICKLED]) for key, entry in entries.items() if _PICKLED in entry}


def _words(pickled: bytes) -> set[str]:
    return {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(_TORCH_MARKS) for name in archive.namelist()):
                raise SpectrumError(
                    f"{path} was written by torch, not by stable-baselines3: load the module from it in a .py file, "
                    "and pass --agent file.py:module"
                )
            yield archive
    except SpectrumError:
        raise
    except ModuleNotFoundError as error:
        raise SpectrumError(
            f"{path} needs the module {error.name!r}: install it, or put its source beside the zip "
            "or in the working folder"
        ) from None
    except Exception as error:  # Unpickling can raise anything.
        raise SpectrumError(
            f"cannot load {path} ({type(error).__name__}: {' '.join(str(error).split())}): "
            "pass a zip written by a stable-baselines3 model's save(), with its classes as they were then"
        ) from None
