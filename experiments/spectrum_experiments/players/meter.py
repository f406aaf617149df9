"""The count of the steps and checkpoints that an algorithm takes, shared by all of its envs and their copies."""

import math
import os
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from typing import Any

from spectrum_agents.learner import MAX_CHECKPOINTS, Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.lanes import Lanes
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.tasks.scenario import Scenario

GRACE_PERCENT = 5
ONE_PROCESS = (
    "a task's envs count their steps in one process and cannot run in another: "
    "use task.make_vec or task.make_sb3, which are also faster"
)

FaceArguments = dict[str, Any]

OnCheckpoint = Callable[[Scenario, Any, int], None]
"""Told the scenario on the face that is trained on, the agent in any form, and the steps so far."""

_REPORT_SECONDS = 0.25
_METERS: "weakref.WeakValueDictionary[str, Meter]" = weakref.WeakValueDictionary()


class Meter:
    """Copied or unpickled in its own process, it is the same meter. In any other it refuses every step.

    `stop` is told when the budget is passed, ahead of an exception that the user's code could catch. Unless it is
    `strict`, a meter only counts. The envs add what their steps earn to its `ledger`, if it has one.
    """

    def __init__(
        self,
        budget: int,
        seed: int,
        progress: Progress = lambda share: None,
        stop: Callable[[str], None] = lambda message: None,
        on_checkpoint: OnCheckpoint | None = None,
        strict: bool = True,
        ledger: Ledger | None = None,
    ) -> None:
        self.budget, self.seed, self.count = budget, seed, 0
        self.in_checkpoint, self.checkpoint_seconds = False, 0.0
        """Whether a checkpoint is being scored, and the processor time that all have taken. Neither is training."""
        self.ledger, self._earlier = ledger, ledger.steps if ledger else 0
        """It may already hold the steps of a learner that has handed its task on."""
        self._entry_due = 1 if ledger else math.inf
        self._on_checkpoint, self._checkpoints = on_checkpoint, 0
        self.face: FaceArguments = {}
        """The face that was stepped; until then, the last one made."""
        self.running, self.market_was_read = True, False
        self._most = budget + budget * GRACE_PERCENT // 100 if strict else math.inf
        self._progress, self._stop, self._due = progress, stop, 0.0
        self._stream, self._unseeded = seeds.lane_seeds(seed, seeds.Purpose.TRAINING, 1)[0], 0
        self._foreign, self._token, self._lock = False, uuid.uuid4().hex, threading.Lock()
        _METERS[self._token] = self

    def charge(self, steps: int, face: FaceArguments) -> None:
        """Count steps, or refuse them. An env asks before it takes them, and a compiled rollout afterwards."""
        if self._foreign or self.in_checkpoint or not self.running:  # This saves a call at every step.
            self.require_running()
        with self._lock:
            if face != self.face and self.count:
                raise SpectrumError(
                    f"the learner stepped two faces, {self.face} and {face}: keep to one, which it is then scored on"
                )
            self.face = face
            if self.count >= self._entry_due:
                self.make_entry()
            self.count += steps
            if self.count > self._most:
                self._stop(self._overrun())
                raise SpectrumError(self._overrun())
            if time.monotonic() >= self._due:
                self._due = time.monotonic() + _REPORT_SECONDS
                self._progress(min(self.count / max(self.budget, 1), 1.0))

    def make_entry(self) -> None:
        """Keep the ledger's totals so far, as must be done once more when training ends."""
        if self.ledger:
            self._entry_due = self.ledger.enter(self._earlier + self.count) - self._earlier

    def add_lanes(self, lanes: Lanes, rewards: Floats, info: Floats) -> None:
        """For `Lanes.on_step`. A copy of the lanes finds the same meter, and so the same ledger."""
        if self.ledger:
            self.ledger.add_lanes(lanes, rewards, info)

    def checkpoint(self, scenario: Scenario, agent: Any, steps: int) -> None:
        self.require_running()
        if self._checkpoints == MAX_CHECKPOINTS:
            raise SpectrumError(
                f"a run may have at most {MAX_CHECKPOINTS} checkpoints: call task.checkpoint at most once in every "
                f"{max(-(-self.budget // MAX_CHECKPOINTS), 1):,} steps"
            )
        self._checkpoints += 1
        if self._on_checkpoint:
            started, self.in_checkpoint = time.process_time(), True
            try:
                self._on_checkpoint(scenario.replace(arguments=scenario.arguments | self.face), agent, steps)
            finally:
                self.in_checkpoint = False
                self.checkpoint_seconds += time.process_time() - started

    def require_running(self) -> None:
        if self._foreign:
            raise SpectrumError(ONE_PROCESS)
        if self.in_checkpoint:
            raise SpectrumError("an agent that is being scored at a checkpoint cannot play the task's envs")
        if not self.running:
            raise SpectrumError("training is over: the agent that a learner returns cannot play the task's envs")

    def require_within_budget(self) -> None:
        if self.count > self._most:
            raise SpectrumError(self._overrun())

    def lane_seed(self, seed: int | None, started: bool) -> int | None:
        """The training seed that stands for the user's. Its low word is never that of a scoring lane."""
        self.require_running()
        if seed is not None:
            return 2 * seeds.checked(seed) << 64 | self._stream
        if started:
            return None
        with self._lock:
            self._unseeded += 1
            return 2 * self._unseeded - 1 << 64 | self._stream

    def __reduce__(self) -> tuple[Any, ...]:
        return _meter_of, (self._token,)

    def _overrun(self) -> str:
        return (
            f"stopped at {self.count:,} steps, more than {GRACE_PERCENT}% over its budget of {self.budget:,}: "
            "stop at task.steps, counting every lane, and keep a rollout short enough to fit"
        )


class WatchedMarket:
    """The `market` of a task's env. It has the true rates, so the meter notes that it was read."""

    def __get__(self, env: Any, kind: type | None = None) -> Any:
        if env is None:
            return self
        if not (env._meter.running or env._meter.market_was_read):
            raise SpectrumError("training is over: the agent that a learner returns cannot read the task's market")
        env._meter.market_was_read = True
        return env._market

    def __set__(self, env: Any, market: Any) -> None:
        """The env keeps it as `_market`."""


def _meter_of(token: str) -> Meter:
    """Unpickling does not raise, which would hang a process pool."""
    if meter := _METERS.get(token):
        return meter
    foreign = Meter(0, 0)
    foreign._foreign = True
    return foreign


def _disown_meters() -> None:
    """In a forked child. Asking for the process id would cost a system call at every step."""
    for meter in _METERS.values():
        meter._foreign = True


if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(after_in_child=_disown_meters)
