"""Q-learning over tiles, compiled. `tiles` decides what the tiles are.

    Q(s, a) = V(s) + the sum over action components k of A_k(s, a_k) - max A_k(s, .)

So each component's best choice is found by itself, and V is max Q. Each tile that the observation lies in has a row of
weights. The sum of those rows holds V and, for each head A_k, the coefficients of a few functions of the action. Where
there are constraints a row has one such block for the reward and one for each cost, and the policy maximises the
reward's Q less each cost's times its multiplier.
"""

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.kernel_agent import Behaviour
from spectrum_envs.core.streams import normal, uniform


class Cut(Fields):
    """Slices one feature into bins."""

    feature: int
    scale: float
    offset: float
    bins: int


class Tiling(Fields):
    """Its cuts run from the last tiling's `end_cut` to its own."""

    end_cut: int
    first_row: int
    share: float
    """Of the step size."""


class Head(Fields):
    """One action component's stretch of the options, and of the columns in a block."""

    first: int
    end: int
    first_column: int
    end_column: int
    ordered: bool


class Option(Fields):
    action: float
    mask_entry: int
    """-1 on a continuous face."""


class Column(Fields):
    """A function of the action. It is 0 but on a stretch of the options, where its values are a stretch of `terms`."""

    first: int
    end: int
    first_term: int


class Model(Fields):
    """What all lanes share."""

    cuts: list[Cut]
    tilings: list[Tiling]
    heads: list[Head]
    options: list[Option]
    columns: list[Column]
    """Those of one block."""
    terms: Floats
    weights: Matrix
    """A row a tile. Column 0 of each block is V."""


class Lane(Fields):
    exploration: float
    """The chance that an action component is not the best."""
    multipliers: Floats
    chosen: Floats
    best: Floats
    """Each head's last option, and the one that it would have chosen without exploring."""
    rows: Floats
    """Scratch, as are the rest."""
    sums: Floats
    worth: Floats


@kernel
def find_tiles(q: Model, lane: Lane, observation: Observations) -> None:
    """Leave the observation's tiles in `lane.rows`, and the sum of their weights in `lane.sums`."""
    sums, first = lane.sums, 0
    sums[:] = 0.0
    for t in range(len(q.tilings)):
        tiling, tile = q.tilings[t], 0
        for c in range(first, tiling.end_cut):
            cut = q.cuts[c]
            tile = tile * cut.bins + int(observation[cut.feature] * cut.scale + cut.offset)
        first, lane.rows[t] = tiling.end_cut, tiling.first_row + tile
        weights = q.weights[tiling.first_row + tile]
        for column in range(len(sums)):
            sums[column] += weights[column]


@kernel
def _allowed(q: Model, mask: Flags, option: int) -> bool:
    entry = q.options[option].mask_entry
    return entry < 0 or mask[entry]


@kernel
def best_option(q: Model, lane: Lane, head: Head, mask: Flags) -> int:
    """The head's best allowed option by `lane.sums`; the first among ties."""
    lane.worth[head.first : head.end] = 0.0
    for c in range(head.first_column, head.end_column):
        column, weight = q.columns[c], lane.sums[c]
        for k in range(len(lane.multipliers)):
            weight -= lane.multipliers[k] * lane.sums[(k + 1) * len(q.columns) + c]
        worth, terms = lane.worth[column.first : column.end], q.terms[column.first_term :]
        for i in range(len(worth)):
            worth[i] += weight * terms[i]
    best, highest = head.first, -np.inf
    for option in range(head.first, head.end):
        if lane.worth[option] > highest and _allowed(q, mask, option):
            best, highest = option, lane.worth[option]
    return best


@kernel
def explore(q: Model, head: Head, best: int, mask: Flags, rng: Streams) -> int:
    """Any allowed option, each as likely; or half the time, where they are in order, one near the best."""
    if head.ordered and uniform(rng, 0) < 0.5:
        near = best + int(np.rint(normal(rng, 0) * (head.end - head.first) / 10.0))
        if head.first <= near < head.end and _allowed(q, mask, near):
            return near
    count = 0
    for option in range(head.first, head.end):
        count += _allowed(q, mask, option)
    skip = int(uniform(rng, 0) * count)
    for option in range(head.first, head.end):
        skip -= _allowed(q, mask, option)
        if skip < 0:
            return option
    return best


@kernel
def _act(q: Model, lane: Lane, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    find_tiles(q, lane, observation)
    for k in range(len(q.heads)):
        chosen = best_option(q, lane, q.heads[k], mask)
        lane.best[k] = chosen
        if lane.exploration > 0 and uniform(rng, 0) < lane.exploration:
            chosen = explore(q, q.heads[k], chosen, mask, rng)
        lane.chosen[k], action[k] = chosen, q.options[chosen].action


BEHAVIOUR = Behaviour(_act, reads_masks=True)
