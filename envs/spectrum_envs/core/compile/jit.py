"""How code is compiled: `kernel` for the pieces, `compiled` for what Python calls.

The disk cache and some compiler options rest on names that Numba keeps private. Each only saves time, so where a
release of Numba lacks one, the code is compiled without it and gives the same results.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary, WeakSet

import numba
from numba.extending import register_jitable

from spectrum_envs.core.compile.sources import KERNEL_PACKAGES, is_ours, source_digest

try:
    from spectrum_envs.core.compile import pipelines
except (ImportError, AttributeError):
    pipelines = None  # type: ignore[assignment]

F = TypeVar("F", bound=Callable[..., Any])

_DIGESTS: WeakKeyDictionary[Callable[..., Any], bytes] = WeakKeyDictionary()
"""The source of each kernel from outside as it was when defined, which a later edit must not be mistaken for."""
_INTERACTIVE: WeakSet[Callable[..., Any]] = WeakSet()
"""Functions that reach code typed into a notebook or a prompt. No digest could see an edit there: none is cached."""
_SOURCES_IN_NAME = re.compile(r"_[0-9a-f]{8}_[0-9a-f]{16}$")


def _options(pipeline: str = "", **private: bool) -> dict[str, Any]:
    """Compiler options, with the named class of `pipelines` and those of the `private` ones that this Numba allows."""
    options: dict[str, Any] = {"error_model": "numpy"}
    private["no_cfunc_wrapper"] = True
    with suppress(AttributeError):
        options |= {name: value for name, value in private.items() if hasattr(numba.core.cpu.CPUTargetOptions, name)}
    if pipeline and pipelines:
        options["pipeline_class"] = getattr(pipelines, pipeline)
    return options


def kernel(function: F) -> F:
    """Let compiled code call `function`, which stays a plain function in Python.

    It is inlined and compiled without reference counting, which would otherwise cost more than a
    step. So it can neither allocate nor return an array, nor copy one slice to another with `=`.
    """
    if function.__module__ and not is_ours(function.__module__):  # What `exec` defines may have no module.
        KERNEL_PACKAGES.add(function.__module__.partition(".")[0])
        _DIGESTS[function] = source_digest(function.__module__)
    return cast(F, register_jitable(**_options("Inlined", _nrt=False, forceinline=True))(function))


def specialised(closure: F, *callees: Callable[..., Any]) -> F:
    """`kernel` for a closure over other kernels and classes. It is named after them, for the cache of its callers."""
    closure.__name__ = closure.__qualname__ = _versioned_name(closure, *callees)
    return kernel(closure)


class Remade:
    """For a tuple of `specialised` closures, which cannot be pickled: it is made again from its `origin`."""

    origin: tuple[Callable[..., Any], tuple[Any, ...]]
    """The function that made it, and that function's arguments."""

    def __reduce__(self) -> tuple[Any, ...]:
        return self.origin


def _versioned_name(*parts: Any) -> str:
    """The function's name and three digests, by which `cache` tells old entries: its role, its source, all sources."""
    if any(part in _INTERACTIVE or not hasattr(sys.modules.get(part.__module__), "__file__") for part in parts):
        _INTERACTIVE.add(parts[0])
    names = [f"{part.__module__}.{part.__name__}" for part in parts]
    sources = [_DIGESTS.get(part) or source_digest(part.__module__) for part in parts]
    role = repr([numba.config.BOUNDSCHECK, *(_SOURCES_IN_NAME.sub("", name) for name in names)])
    whole = hashlib.sha256(repr(names).encode() + b"".join(sources)).hexdigest()
    return f"{parts[0].__name__}_{hashlib.sha256(role.encode()).hexdigest()[:8]}_{sources[0].hex()[:8]}_{whole[:16]}"


def apart(closure: F, *callees: Callable[..., Any]) -> F:
    """As `specialised`, for a loop over arrays that do not overlap, called from code that cannot promise as much."""
    closure.__name__ = closure.__qualname__ = _versioned_name(closure, *callees)
    return cast(F, register_jitable(**_options("DistinctArrays", _nrt=False))(closure))


def compiled(
    function: F, *callees: Callable[..., Any], allocates: bool = True, nogil: bool | None = None, distinct: bool = True
) -> F:
    """Compile `function` on its first call and cache it on disk, where a folder is writable.

    Numba's cache notices edits to the function's own file only, so the entry is named after every
    source it can reach. `callees` are the kernels and classes that a closure was specialised to; the arrays passed to
    such a closure must not overlap, unless `distinct` is False. By default a function that allocates, as solvers do,
    lets other threads run meanwhile, so that a command can act on Ctrl-C.
    """
    function.__qualname__ = _versioned_name(function, *callees)
    options = _options("DistinctArrays" if distinct and callees else "", _nrt=allocates)
    dispatcher = numba.njit(nogil=allocates if nogil is None else nogil, **options)(function)
    if function not in _INTERACTIVE:
        with suppress(Exception):
            from spectrum_envs.core.compile.cache import Cache

            dispatcher._cache = Cache(function)
            dispatcher.compile = dispatcher._cache.turn()(dispatcher.compile)
    return cast(F, dispatcher)
