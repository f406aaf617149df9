"""A market's observations and actions in natural units, such as channels and money, and back again."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from spectrum_envs.core.actions import as_played, component_for
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.core.scales import Count, Parts, Price, Scale, Share

if TYPE_CHECKING:
    from spectrum_envs.core.market import Market

M = TypeVar("M", bound="Market")

Amounts = dict[str, Any]
"""By name, a value for one observation or action, or an array of them for a batch."""


class Units(Generic[M]):
    """Reads and writes one market's observations and actions in natural units. Each method also takes a batch.

    A *state* has each feature by name, as a count, an amount of money and so on. A *choice* says what an action does,
    in the same words on the discrete and the continuous face. A refusal is an infinite price.

    By default a feature with several levels is a count, and all else is left as it is. A market says more in a
    subclass, by `feature_scales`, and by either `action_scales` or both `decode` and `encode`.
    """

    defaults: ClassVar[Amounts] = {}
    """The parts of a choice that may be left out."""

    def __init__(self, market: M) -> None:
        self._market, self._layout = market, market.layout
        levels = zip(self._layout.feature_names, self._layout.levels, strict=True)
        usual: dict[str, Scale] = {name: Count(count - 1) if count else Share() for name, count in levels}
        self.scales = usual | {name: scale for name, scale in self.feature_scales().items() if name in usual}
        """That of each feature, in their order."""

    def state(self, observation: ArrayLike) -> Amounts:
        """The features of an observation by name, such as `{"busy": 12}`.

        Args:
            observation: as the env returns it.
        """
        shares = np.asarray(observation, float)
        if shares.shape[-1:] != (len(self.scales),):
            raise SpectrumError(
                f"an observation of shape {shares.shape} is not valid: pass {len(self.scales)} features"
            )
        return _plain({name: scale.amounts(shares[..., i]) for i, (name, scale) in enumerate(self.scales.items())})

    def observation(self, state: Mapping[str, ArrayLike]) -> Observations:
        """The inverse of `state`. An amount beyond its feature's scale counts as the end of that scale.

        Args:
            state: an amount for each feature. Any other keys are ignored.
        """
        for name in (name for name in self.scales if name not in state):
            raise SpectrumError(f"the state lacks {name!r}: give each of {shown(list(self.scales))}")
        shares = [scale.shares(numbers_in(name, state[name])) for name, scale in self.scales.items()]
        return np.stack(np.broadcast_arrays(*shares), axis=-1).clip(0, 1).astype(np.float32)

    def choice(self, action: ArrayLike) -> Amounts:
        """What an action does, such as `{"price": 6.5}`.

        Args:
            action: as the env takes it.
        """
        shape = np.shape(action)
        batch = shape[: len(shape) - len(self._layout.action_space.shape or ())]
        count = int(np.prod(batch))
        rows = as_played(np.reshape(action, (count, *shape[len(batch) :])), count, self._layout)
        return _plain(self.decode(rows.reshape(*batch, -1)))

    def action(self, **choice: Any) -> Any:
        """The inverse of `choice`: the nearest action on this face, as in `units.action(price=6.5)`.

        Args:
            choice: each of the keys that `choice` returns. A price above the highest on offer sells nothing.
        """
        choice, space = self.defaults | choice, self._layout.action_space
        for name in (name for name in choice if name not in self.choice_names and name not in self.defaults):
            raise unknown("part of an action", name, self.choice_names)
        for name in (name for name in self.choice_names if name not in choice):
            raise SpectrumError(f"the action lacks {name!r}: give each of {', '.join(self.choice_names)}")
        actions = np.asarray(self.encode(choice)).astype(space.dtype)
        return (actions if space.shape else actions[..., 0])[()]

    def allowed(self, mask: ArrayLike) -> list[Amounts]:
        """The `choice` of each action that a mask allows, on a `Discrete` face.

        Args:
            mask: one env's action mask.
        """
        if not isinstance(self._layout.action_space, spaces.Discrete) or np.shape(mask) != (self._layout.mask_size,):
            raise SpectrumError(f"mask={shown(mask)} is not valid: pass one env's mask, on a Discrete face")
        columns = {name: values.tolist() for name, values in self.choice(np.flatnonzero(mask)).items()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def feature_scales(self) -> Mapping[str, Scale]:
        """For a subclass: those of the features that are not counts, by name."""
        return {}

    def action_scales(self) -> Mapping[str, Scale]:
        """For a subclass: those of the action's components, by name. A component's range is the scale's 0 to 1."""
        return {}

    def decode(self, actions: Floats) -> Amounts:
        """For a subclass: the choices of valid actions, whose last axis has the components."""
        counts = self._layout.choices
        shares = actions / np.maximum(counts - 1, 1) if counts.any() else (actions + 1) / 2
        return {name: scale.amounts(shares[..., i]) for i, (name, scale) in enumerate(self._components.items())}

    def encode(self, choice: Amounts) -> Array:
        """For a subclass: the inverse of `decode`."""
        counts = self._layout.choices
        columns = [scale.shares(_within(name, choice[name], scale)) for name, scale in self._components.items()]
        shares = np.stack(np.broadcast_arrays(*columns), axis=-1).clip(0, 1)
        return np.rint(shares * (counts - 1)) if counts.any() else component_for(shares, -1)

    def intended(self, choice: Amounts) -> Amounts:
        """For a subclass: the choice as a plan for this market means it, where another would take it differently."""
        return choice

    def meaning(self) -> dict[str, Any]:
        """For a subclass: what else two markets must share for an agent of one to play the other."""
        return {name: np.asarray(getattr(self._market, name)).tolist() for name in self._market.regime_rules.fixed}

    @cached_property
    def choice_names(self) -> tuple[str, ...]:
        return tuple(self.decode(np.zeros(len(self._layout.choices))))

    def extended(self, more: Mapping[str, Scale]) -> Self:
        """For observations that end with `more` features, such as a context."""
        units = copy.copy(self)
        units.scales = self.scales | dict(more)
        return units

    def misfit(self, other: "Units[Any]") -> str:
        """Why an agent that was made for these units cannot play in the `other`; empty if it can."""
        for name in (name for name in self.scales if name not in other.scales):
            return f"it reads the feature {name}, which the task does not show"
        if self.choice_names != other.choice_names:
            return f"it chooses {shown(list(self.choice_names))}, and the task takes {shown(list(other.choice_names))}"
        pairs: list[tuple[str, Scale, Scale | None]] = [
            (name, scale, other.scales[name]) for name, scale in self.scales.items()
        ]
        pairs += [(name, scale, other.component_scales.get(name)) for name, scale in self.component_scales.items()]
        for name, ours, theirs in pairs:
            if theirs and ours != theirs and (ours.is_size or theirs.is_size):
                return f"{name} has another range in the task"
        own, others = self.meaning(), other.meaning()
        for name in (name for name in own if own[name] != others.get(name)):
            return f"{name} is {shown(own[name])} for it, and {shown(others.get(name))} in the task"
        return ""

    def same_actions(self, other: "Units[Any]") -> bool:
        """Whether every action stands for the same in both."""
        return self._action_description == other._action_description

    def same_as(self, other: "Units[Any]") -> bool:
        """Whether every observation does too."""
        same_features = list(self.scales.items()) == list(other.scales.items())
        return same_features and self.same_actions(other) and self.meaning() == other.meaning()

    @cached_property
    def _components(self) -> dict[str, Scale]:
        counts = zip(self._layout.action_names, self._layout.choices, strict=True)
        usual: dict[str, Scale] = {name: Parts(int(count)) if count else Share(low=-1.0) for name, count in counts}
        return usual | {name: scale for name, scale in self.action_scales().items() if name in usual}

    @property
    def component_scales(self) -> dict[str, Scale]:
        """That of each component of an action, in their order. Empty where the market decodes its actions itself."""
        return self._components if type(self).decode is Units.decode else {}

    @property
    def _action_description(self) -> tuple[Any, ...]:
        tops = [np.asarray(getattr(self._market, name)).tolist() for name in self._market.regime_rules.tops]
        return self.component_scales, tops, self._layout.action_space

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self


def numbers_in(name: str, amounts: Any) -> Floats:
    """A user's amount, or batch of them."""
    try:
        numbers = np.asarray(amounts)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iufb" or np.isnan(numbers).any():
        raise SpectrumError(f"{name}={shown(amounts)} is not valid: pass a number, or an array of them")
    return numbers.astype(float)


def prices_in(name: str, amounts: Any) -> Floats:
    prices = numbers_in(name, amounts)
    if (prices < 0).any():
        raise SpectrumError(f"{name}={prices.min():g} is not valid: pass 0 or more, or math.inf to refuse")
    return prices


def _within(name: str, amounts: Any, scale: Scale) -> Floats:
    """An amount past the end of its scale is that end, but a choice must be one of those on offer."""
    numbers = prices_in(name, amounts) if isinstance(scale, Price) else numbers_in(name, amounts)
    if (
        isinstance(scale, Parts)
        and (wrong := (numbers < 0) | (numbers >= scale.count) | (numbers != np.floor(numbers))).any()
    ):
        raise SpectrumError(
            f"{name}={numbers[wrong][0]:g} is not valid: pass a whole number from 0 to {scale.count - 1}"
        )
    return numbers


def places_in(name: str, words: Any, known: tuple[str, ...]) -> Array:
    """The place of each of a user's `words` among the `known`."""
    matches = np.asarray(words, object)[..., None] == np.array(known, object)
    for word in np.asarray(words, object)[~matches.any(axis=-1)]:
        raise unknown(name, word, known)
    return np.asarray(matches.argmax(axis=-1))


def _plain(amounts: Amounts) -> Amounts:
    """Python's own numbers for a single observation or action."""
    return {name: values if np.ndim(values) else np.asarray(values).item() for name, values in amounts.items()}
