"""What our wrappers share in all three forms: how each gets along with the wrappers above it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.callers import callers_of, is_wrapper_of
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.fixed import FixedAttributes
from spectrum_envs.core.market import COSTS
from spectrum_envs.memory import Recall, Remembering
from spectrum_envs.shaping import DualAscent
from spectrum_envs.space_records import record_of

OBSERVATIONS, REWARDS, ACTIONS = "observations", "rewards", "actions"
MULTIPLIERS = "multipliers"

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.", "spectrum_")
_RECORDERS = ("Monitor", "VecMonitor", "RecordEpisodeStatistics")
_FIRST_CHECKS, _CHECK_PERIOD = 8, 128
_ROUNDING = 1e-6
"""The share by which a reward may differ from the market's. stable-baselines3 has them in 32 bits."""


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


class Recalling(Stacked):
    """A wrapper with memory. A model is scored on the market's own rewards, so it must be shown no others."""

    _changes = OBSERVATIONS

    def _remember(self, market: Any, base: Any, observations: Any, actions: Any, spans: Sequence[int]) -> None:
        """`base` is the env beneath all wrappers, and the two spaces are those of one lane of the env to be wrapped."""
        layout = market.layout
        pairs = {"observation": (observations, layout.observation_space), "action": (actions, layout.action_space)}
        for kind, (given, own) in pairs.items():
            if given != own or record_of(given):
                raise SpectrumError(
                    f"the {kind}s are {given}, not the market's {own}: "
                    f"apply {type(self).__name__} once, before other wrappers of the {kind}"
                )
        self._recall, self._layout, self._base = Recall(layout, spans), layout, base
        self.feature_names = self._recall.names
        self._fix(spans=self._recall.spans)
        self._noted, self._expected, self._rounding = 0, _earned_by_first(base), 0.0

    def behind(self, agent: Agent) -> Agent:
        """An `Agent` that was trained behind this wrapper, as one of the bare market, which `evaluate` can score."""
        if not isinstance(agent, Agent):
            raise SpectrumError(
                f"agent={shown(agent)} is not valid: pass a spectrum_envs.Agent. A stable-baselines3 model is scored "
                "as it is, and so is a torch module that keeps the wrapped env's observation_space"
            )
        return Remembering(agent, Recall(self._layout, self._recall.spans))

    def _note_lanes(self, actions: Any, rewards: Any, observations: Any, finals: Mapping[int, tuple[Any, Any]]) -> None:
        """`finals` has the container and the key of the last observation of each lane that was reset in this step.

        Each of those is given its memory, which the lane then forgets.
        """
        if not finals:
            self._note(actions, rewards, observations)
            return
        last, ended = observations.copy(), np.zeros(len(observations), bool)
        for lane, (holder, key) in finals.items():
            last[lane], ended[lane] = holder[key], True
        self._note(actions, rewards, last)
        remembered = self._recall(last)
        for lane, (holder, key) in finals.items():
            holder[key] = remembered[lane]
        self._recall.forget(ended)

    def _note(self, actions: Any, rewards: Any, observations: Any) -> None:
        self._recall.note(actions, rewards, observations)
        self._noted += 1
        self._expected += float(rewards[0])
        self._rounding += _ROUNDING * abs(float(rewards[0]))
        # Only now and then, since the env may be in another process.
        if self._noted > _FIRST_CHECKS and self._noted % _CHECK_PERIOD:
            return
        earned = _earned_by_first(self._base)
        if abs(earned - self._expected) > self._rounding + _ROUNDING**2 * abs(earned):
            raise SpectrumError(
                f"a wrapper beneath {type(self).__name__} changes the rewards, so a model would remember others than "
                f"it is shown when it is scored: apply {type(self).__name__} before all wrappers of the reward"
            )
        self._expected, self._rounding = earned, 0.0


def _earned_by_first(base: Any) -> float:
    for holder in ("_play", "_lanes", "lanes"):
        if holder in vars(base):
            return vars(base)[holder].earned
    return base.get_attr("_play")[0].earned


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
