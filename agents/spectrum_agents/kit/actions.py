"""The components of an action, and smooth functions along those whose choices are in order, such as prices.

A learner that values a few such functions, and not each choice, carries what it learns of one price to its neighbours.
"""

import math
from types import ModuleType
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Floats

MOST_UNORDERED = 8
"""A component with more choices than this may be taken to be a scale."""
GRID = 41
"""The options of a continuous component."""
COSINES = 8
"""The most that `cosines` gives a scale."""
_CHOICES_A_COSINE = 3


def choices_of(space: spaces.Space) -> tuple[int, ...]:
    """The number of choices of each component; 0 if it is continuous."""
    if isinstance(space, spaces.Box):
        return (0,) * space.shape[0]
    return tuple(space.nvec.tolist()) if isinstance(space, spaces.MultiDiscrete) else (spaces.flatdim(space),)


def ordered_components(task: Task) -> list[bool]:
    """For each component, whether neighbouring choices are alike."""
    choices = choices_of(task.action_space)
    # The choices of a `Discrete` face are known to be in order only if another face has one number in their place.
    scales = len(choices) > 1 or any(face.shape == (1,) for face in task.faces.values())
    return [not count or (count > MOST_UNORDERED and scales) for count in choices]


def cosines(counts: Any, rows: int, library: ModuleType = np) -> Any:
    """For a network, beside a weight of each choice's own: a row a choice, and `COSINES` columns.

    A column is 0 if the component is no scale, or has too few choices for so fine a cosine.

    Args:
        counts: the choices of a component, or those of several as an array of shape (components, 1, 1).
        rows: the choices that each is padded to.
        library: NumPy, which computes in 64 bits, or torch, which does in 32.
    """
    degrees = library.arange(1, COSINES + 1)
    angles = math.pi * (library.arange(rows)[:, None] + 0.5) / counts * degrees
    wanted = (counts > MOST_UNORDERED) & (_CHOICES_A_COSINE * degrees <= counts)
    return library.cos(angles) / library.sqrt(degrees) * wanted


def waves(count: int, most: int, decay: float, origin: float = 0.5, order: Literal["C", "F"] = "F") -> Floats:
    """In place of a weight for each option: a line, a parabola and cosines, with a row an option.

    Each has mean 0 and the deviation `degree ** -decay`, so the finer learn more slowly. The line's `origin` and the
    array's `order` change only the rounding, on which the weights that a seed gives depend.
    """
    place, degrees = np.linspace(0, 1, count), range(1, min(most, count - 1) + 1)
    shapes = [place - origin, (place - 0.5) ** 2, *(np.cos(np.pi * degree * place) for degree in degrees[2:])]
    terms = np.array(np.column_stack(shapes), order=order)
    return (terms - terms.mean(axis=0)) / terms.std(axis=0) / [degree**decay for degree in degrees]
