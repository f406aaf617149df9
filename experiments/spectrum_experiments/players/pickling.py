"""The one pickler of users' agents and learners, with which they are copied, saved, sent to workers and compared."""

import functools
import inspect
import io
import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import cloudpickle

Hook = Callable[[Any], Any]
"""Is shown each part of an object, and returns None for one that is pickled as usual."""

_PROTOCOL = 4


def pickled(
    target: Any, label: Hook | None = None, substitute: Hook | None = None, most_bytes: float = math.inf
) -> bytes:
    """The object's pickle. Whatever stops that is raised, which can be any exception.

    Args:
        target: the object.
        label: gives what is written in place of a part that stays out of the pickle.
        substitute: gives another object to pickle in a part's place.
        most_bytes: a larger pickle is given up with a `MemoryError`.
    """

    class Stream(io.BytesIO):
        def write(self, chunk: Any) -> int:
            if self.tell() + len(chunk) > most_bytes:
                raise MemoryError
            return super().write(chunk)

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            return label(part) if label else None

        def reducer_override(self, part: Any) -> Any:
            other = substitute(part) if substitute else None
            return super().reducer_override(part) if other is None else other.__reduce_ex__(_PROTOCOL)

    stream = Stream()
    Pickler(stream, _PROTOCOL).dump(target)
    return stream.getvalue()


@contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Have pickles hold these modules' functions and classes with their globals, and not merely name them."""
    with ExitStack() as registered:
        for module in modules:
            if module.__name__ not in cloudpickle.cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class Copier:
    """Makes copies of an object as it is now: of its attributes or, for a function, its closure, defaults and globals.

    A part whose class `is_shared` is not copied: it is in `shared`, and every copy holds the original.
    """

    def __init__(self, target: Any, is_shared: Callable[[type], bool], most_bytes: float = math.inf) -> None:
        self.shared: dict[int, Any] = {}

        def label(part: Any) -> int | None:
            if not is_shared(type(part)):
                return None
            self.shared[id(part)] = part
            return id(part)

        with by_value(own_module(target)):
            self.contents = pickled(target, label, most_bytes=most_bytes)

    def copy(self, replaced: Mapping[int, Any] | None = None) -> Any:
        """`replaced` has other objects for some keys of `shared`."""
        parts = {**self.shared, **(replaced or {})}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                return parts[key]

        return Unpickler(io.BytesIO(self.contents)).load()


def own_module(target: Any) -> list[ModuleType]:
    """The module that defines a function, as `by_value` takes it. Other objects have none."""
    function = innermost(target)
    module = sys.modules.get(function.__module__) if inspect.isfunction(function) else None
    return [module] if module else []


def innermost(function: Any) -> Any:
    return innermost(function.func) if isinstance(function, functools.partial) else function
