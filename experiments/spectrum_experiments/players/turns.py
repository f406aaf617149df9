"""Calls that play or train take turns, because the threads of a process share its global random generators.

A call may be nested in another, even through a thread: an agent can hand `evaluate` to a thread pool and wait for it.
Such a thread must get a turn within its starter's. Python does not record which thread started which, so a thread
that appears during a turn is taken for that call's own. Off the main thread it may as well be the next worker of the
pool that made the call, so there it also has to find the call waiting for a thread.
"""

import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread
from types import FrameType
from weakref import WeakKeyDictionary

_PATIENCE_SECONDS = 60.0
_LOOK_SECONDS = 0.1
"""How often a thread looks at the call ahead of it. That call is waiting if two looks find it in the same wait."""

_turns: dict[Thread, set[Thread]] = {}
"""The threads that have a turn, each within the one before it, and for each the threads that it cannot have started."""
_appeared_under = WeakKeyDictionary[Thread, Thread]()
"""Outlasts a turn, since an agent may keep its pool from one call to the next."""
_turn_ended = threading.Condition()


@contextmanager
def turn() -> Iterator[None]:
    me = threading.current_thread()
    if me in _turns:
        yield
        return
    with _turn_ended:
        _wait_for_turn(me)
        strangers = {thread for thread in threading.enumerate() if _appeared_under.get(thread) is not me}
        _turns[me] = strangers
    try:
        yield
    finally:
        with _turn_ended:
            for thread in set(threading.enumerate()) - strangers:
                _appeared_under[thread] = me
            del _turns[me]
            _turn_ended.notify_all()


def _wait_for_turn(me: Thread) -> None:
    warn_at, last_wait = time.monotonic() + _PATIENCE_SECONDS, None
    while _turns:
        ahead, strangers = next(reversed(_turns.items()))
        if me not in strangers:
            wait = _wait_of(ahead)
            if ahead is threading.main_thread() or (wait and wait is last_wait):
                return
            last_wait = wait
        if time.monotonic() > warn_at:
            warn_at = float("inf")
            warnings.warn(
                "Waiting for another thread's call of spectrum_experiments to end: such calls take turns. Use "
                "processes to run them side by side. If that call is waiting for this one, start this thread from "
                "within it, and wait with Thread.join or Future.result.",
                stacklevel=1,
            )
        _turn_ended.wait(_LOOK_SECONDS)


def _wait_of(thread: Thread) -> FrameType | None:
    """The frame in which it waits for another thread, if it does. Futures, queues and joins all wait in `threading`."""
    frame = sys._current_frames().get(thread.ident or 0)
    return frame if frame and frame.f_globals is vars(threading) else None


def _after_fork() -> None:
    """The child has only the thread that forked, so no other will ever end its turn."""
    global _turn_ended
    _turn_ended = threading.Condition()
    for thread in _turns.keys() - {threading.current_thread()}:
        del _turns[thread]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
