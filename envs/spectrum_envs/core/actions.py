"""Checking and decoding actions. Kernels index with them unchecked, so every path goes through here."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.errors import SpectrumError, shown

if TYPE_CHECKING:
    from spectrum_envs.core.market import ActionSpace, Layout

_FLOAT64 = np.dtype(np.float64)


def as_numbers(actions: object, shape: tuple[int, ...]) -> Floats:
    """A float64 copy of `actions`, which must be numbers in the given shape."""
    try:
        array = np.asarray(actions)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iufb":
        raise SpectrumError(f"action {shown(actions)} is not valid: pass numbers in shape {shape}")
    if array.shape != shape:
        raise SpectrumError(f"action {shown(actions)} has shape {array.shape}: pass shape {shape}")
    return array.astype(_FLOAT64, "C")


def as_played(actions: object, count: int, layout: "Layout") -> Floats:
    """A batch of an agent's actions as the env takes them, with a column for each component."""
    numbers = as_numbers(actions, (count, *(layout.action_space.shape or ()))).reshape(count, len(layout.choices))
    if layout.mask_size:
        wrong = ~((numbers >= 0) & (numbers < layout.choices) & (numbers == np.floor(numbers)))
    else:
        numbers = numbers.clip(-1, 1).astype(np.float32).astype(float)
        wrong = np.isnan(numbers)
    if wrong.any():
        raise outside(numbers[wrong.any(axis=1)][0], layout.action_space)
    return numbers


@kernel
def conform(action: Floats, choices: Floats) -> bool:
    """Clip continuous components to float32 in [-1, 1]. False if the action is not in the space."""
    valid = True
    for i in range(len(action)):
        value = action[i]
        if choices[i] > 0:
            valid &= (value >= 0) & (value < choices[i]) & (value == np.floor(value))
        elif np.isnan(value):
            valid = False
        else:
            action[i] = np.float32(min(max(value, -1.0), 1.0))
    return valid


@kernel
def all_conform(actions: Floats, choices: Floats) -> bool:
    """`conform` for a whole batch, in loops with no branch to slow them. A space is all continuous or all discrete."""
    valid, values, count = True, actions.flat, choices[0]
    if count == 0:
        for i in range(actions.size):
            value = float(values[i])
            valid &= not np.isnan(value)
            value = -1.0 if value < -1.0 else value
            values[i] = np.float32(1.0 if value > 1.0 else value)
    elif len(choices) == 1:
        for i in range(actions.size):
            value = values[i]
            valid &= (value >= 0) & (value < count) & (value == np.floor(value))
    else:
        for lane in range(len(actions)):
            for i in range(len(choices)):
                value = actions[lane, i]
                valid &= (value >= 0) & (value < choices[i]) & (value == np.floor(value))
    return valid


@kernel
def share_of(component: float, levels: float) -> float:
    """Where in [0, 1] a component lies: one of `levels` choices, or a continuous one if `levels` is 0."""
    return component / (levels - 1.0) if levels else (component + 1.0) / 2.0


@kernel
def choice_of(component: float, choices: float) -> int:
    """A continuous component picks among `choices` equal parts of [-1, 1]."""
    return int(min(share_of(component, 0.0) * choices, choices - 1.0))


@kernel
def choice_action(choice: float, choices: float) -> float:
    """The middle of the stretch of [-1, 1] that stands for one of several choices."""
    return (2.0 * choice + 1.0) / choices - 1.0


def component_for(shares: Floats, direction: int) -> Array:
    """The float32 component for each share of [0, 1], rounded down (-1) or up (1).

    The direction matters where demand has steps: a price just past one would lose all of it.
    """
    exact = 2 * shares - 1
    rounded = exact.astype(np.float32)
    return np.where(direction * (rounded - exact) < 0, np.nextafter(rounded, np.float32(direction)), rounded)


def outside(action: Floats, space: "ActionSpace", where: str = "") -> SpectrumError:
    values = [int(value) if value.is_integer() else value for value in action.tolist()]
    return SpectrumError(
        f"action {shown(values if space.shape else values[0])}{where} is not valid: pass a member of {space}"
    )
