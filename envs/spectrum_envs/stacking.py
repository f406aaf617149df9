"""What our wrappers share in all three forms: how each gets along with the wrappers above it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.callers import callers_of, is_wrapper_of
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.fixed import FixedAttributes
from spectrum_envs.core.market import COSTS
from spectrum_envs.shaping import DualAscent
from spectrum_envs.space_records import record_of

OBSERVATIONS, REWARDS, ACTIONS = "observations", "rewards", "actions"
MULTIPLIERS = "multipliers"

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.", "spectrum_")
_RECORDERS = ("Monitor", "VecMonitor", "RecordEpisodeStatistics")


def unsuitable(env: object, maker: str) -> SpectrumError:
    """The error for an env that is not ours, or that needs another form of the wrapper."""
    return SpectrumError(
        f"{shown(env)} does not suit this wrapper: choose the form for that kind of env (a name with no prefix for a "
        f"single env, Vector for Gymnasium's vector envs and Vec for stable-baselines3's), "
        f"or pass a Spectrum env from {maker}"
    )


class Stacked(FixedAttributes):
    """A wrapper that looks at those above it whenever it is reset, and tells once of one that misreads it."""

    _changes: str | None = None
    """What it changes: `OBSERVATIONS`, `REWARDS` or `ACTIONS`."""
    _warned = False

    def _look_above(self) -> None:
        self._meet(callers_of(self))

    def _meet(self, callers: Sequence[Any]) -> None:
        for caller in callers:
            if not self._warned and (fault := self._fault_of(caller)):
                self._warned = True
                warnings.warn(fault, stacklevel=4)

    def _fault_of(self, caller: Any) -> str | None:
        ours, theirs = type(self).__name__, type(caller).__name__
        if self._changes == REWARDS and theirs in _RECORDERS:
            return (
                f"{theirs} lies above {ours}, so the returns that it reports are of changed rewards, and cannot tell "
                f"a better policy from a worse one: apply it first, as in {ours}({theirs}(env))"
            )
        if self._changes == ACTIONS and _has_unrecorded_actions(caller):
            return (
                f"{theirs} replaces the action space of {ours}, so evaluate cannot tell that a model was trained "
                f"behind them: leave {theirs} out, or score a function that does what both did"
            )
        return None


def steps_of_first(single_envs: Any) -> int:
    """The steps that the first of a vector env's single envs has taken, in Gymnasium or stable-baselines3."""
    return single_envs.get_attr("_play")[0].steps


def _has_unrecorded_actions(caller: Any) -> bool:
    space = getattr(caller, "single_action_space", None) or getattr(caller, "action_space", None)
    return space is not None and record_of(space) is None


class Priced(Stacked):
    """A wrapper with Lagrange multipliers.

    Wrappers pass no assignment on to the env inside. So `env.multipliers = saved` leaves the value on the outermost
    one, and this wrapper takes it from there before it next uses or shows its own.
    """

    _outer: tuple[Any, ...] = ()
    _steps_at_reset: int | None = None
    """Over a vector env of single envs, the steps that the first had taken at a reset, until the next step."""

    def _price(self, constraints: int, rate: float, margin: float, period: int) -> None:
        self._ascent = DualAscent(constraints, rate, margin, period)
        self._changes = REWARDS if constraints else None
        self._fix(rate=rate, margin=margin, period=period)

    @property
    def multipliers(self) -> Floats:
        for wrapper in self._outer:
            if MULTIPLIERS in vars(wrapper):
                self._ascent.assign(vars(wrapper).pop(MULTIPLIERS))
        return self._ascent.multipliers

    @multipliers.setter
    def multipliers(self, values: Any) -> None:
        self._ascent.assign(values)
        for wrapper in self._outer:
            vars(wrapper).pop(MULTIPLIERS, None)

    def _meet(self, callers: Sequence[Any]) -> None:
        super()._meet(callers)
        for inner, caller in zip([self, *callers], callers, strict=False):
            if not is_wrapper_of(caller, inner) or not hasattr(type(caller), "step"):
                break
            # A wrapper of the user's own may have multipliers of its own.
            if type(caller).__module__.startswith(_LIBRARIES) and caller not in self._outer:
                self._outer += (caller,)

    def _require_one_step(self, taken: int) -> None:
        if taken > 1:
            raise SpectrumError(
                f"one step beneath {type(self).__name__} took {taken} steps of the market, and reports the costs of "
                "only the last: apply Lagrangian to the single env, before the wrapper that repeats the action"
            )

    def _check_first_step(self, single_envs: Any) -> None:
        """Only the first after a reset, since the single envs may be in other processes."""
        if self._steps_at_reset is not None:
            self._require_one_step(steps_of_first(single_envs) - self._steps_at_reset)
            self._steps_at_reset = None

    def _costs_in(self, info: Any) -> Floats:
        if not isinstance(info, dict) or COSTS not in info:
            raise SpectrumError(
                f"{type(self).__name__} finds no info[{COSTS!r}] in {shown(info)}: "
                "apply it before the wrapper that changes info"
            )
        return np.asarray(info[COSTS])
