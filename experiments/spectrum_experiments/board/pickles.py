"""Sending a function of the user's to a worker, and telling whether it is the same as in an earlier run."""

import hashlib
import sys
from contextlib import suppress
from importlib.machinery import PathFinder
from types import CodeType
from typing import Any

import cloudpickle

from spectrum_envs import SpectrumError
from spectrum_experiments.players.copies import MAX_COPY_BYTES
from spectrum_experiments.players.pickling import by_value, innermost, own_module, pickled


def pickled_with_digest(name: str, function: Any) -> tuple[bytes, bytes]:
    """By name if a worker can import it. One from a script or notebook goes whole, with the globals that it uses."""
    top = str(getattr(innermost(function), "__module__", "")).partition(".")[0]
    with by_value([] if top == "__main__" or PathFinder.find_spec(top) else own_module(function)):
        try:
            contents = pickled(function)
        except Exception as error:  # Pickling can raise anything.
            raise SpectrumError(
                f"{name} cannot be sent to a worker ({error}): define it in a file, and pass 'file.py:NAME'"
            ) from None
        if len(contents) > MAX_COPY_BYTES:
            raise SpectrumError(f"{name} holds more than {MAX_COPY_BYTES >> 20} MB: have it load its data when called")
        with suppress(Exception):  # Such as a set whose members hold it. The job is then merely run again.
            return contents, _steady_digest(function)
    return contents, hashlib.sha256(contents).digest()


def _steady_digest(target: Any) -> bytes:
    return hashlib.sha256(pickled(target, _steady_label)).digest()


def _steady_label(part: Any) -> Any:
    """What stands for a part whose pickle differs between two runs of one script."""
    if type(part) in (set, frozenset):  # Their order follows the hashes of strings, which each process draws anew.
        return [type(part).__name__, *sorted(map(_steady_digest, part))]
    if isinstance(part, CodeType):  # A notebook's cell is named after its process.
        return part.replace(co_filename="", co_firstlineno=1)
    if type(part) is str and part in getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ()):
        return "the random id that cloudpickle gives a class"
    if (torch := sys.modules.get("torch")) and isinstance(part, torch.Tensor):  # Its pickle holds its address.
        return [type(part), str(part.dtype), str(part.device), part.shape, part.requires_grad, part.tolist()]
    return None
