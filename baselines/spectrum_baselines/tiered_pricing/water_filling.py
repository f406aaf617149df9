"""A price for every group (Algorithm 1) and one for all (Algorithm 2), for many markets at once.

Groups come ranked by willingness. `users` has a row a market, and so has each result.
"""

import numpy as np

from spectrum_envs.core.arrays import Floats


def water_level(heights: Floats, users: Floats, supply: Floats) -> Floats:
    """The level at which the sum of users x (height / level - 1)+ is the supply.

    Leaving out the least willing groups one by one, as the thesis does, stops at the largest candidate.
    """
    candidates = np.cumsum(users * heights, axis=1) / (supply[:, None] + np.cumsum(users, axis=1))
    return np.where(users.any(axis=1), candidates.max(axis=1), heights[0])


def complete(willingness: Floats, users: Floats, supply: Floats) -> Floats:
    """A group that is not worth serving is charged its willingness, at which it buys nothing."""
    roots = np.sqrt(willingness)
    return np.minimum(roots * water_level(roots, users, supply)[:, None], willingness)


def single(willingness: Floats, users: Floats, supply: Floats) -> Floats:
    return np.repeat(water_level(willingness, users, supply)[:, None], len(willingness), axis=1)
