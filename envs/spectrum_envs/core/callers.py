"""What lies above an env in a stack of wrappers.

A wrapper knows only the env inside it, and no library tells an env that it has been wrapped. But a call to the
outermost wrapper comes down through all the others, so while it runs, they are on Python's call stack.
"""

import inspect
from typing import Any


def callers_of(env: object) -> list[Any]:
    """For a method of `env` to call: the wrappers that the call came through, the innermost first.

    A vector env of single envs counts as a wrapper of each, and so does a model that keeps its env as `env`.
    """
    callers: list[Any] = []
    inner, frame = env, inspect.currentframe()
    while frame is not None:
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        caller = frame.f_locals.get("self") if is_method else None
        if caller is not None and caller is not inner:
            if not _holds(caller, inner):
                break
            callers.append(caller)
            inner = caller
        frame = frame.f_back
    return callers


def is_wrapper_of(outer: object, inner: object) -> bool:
    """Gymnasium's wrappers call the env inside `env`, and stable-baselines3's call it `venv`."""
    attributes = getattr(outer, "__dict__", {})
    return attributes.get("env") is inner or attributes.get("venv") is inner


def _holds(outer: object, inner: object) -> bool:
    lanes = getattr(outer, "__dict__", {}).get("envs")
    return is_wrapper_of(outer, inner) or (isinstance(lanes, list) and any(lane is inner for lane in lanes))
