"""The ways that users of several bandwidths fit in a capacity, and the minimal ways to evict them."""

from collections.abc import Sequence

import numpy as np

from spectrum_envs.core.arrays import Array, Floats


def count_packings(bandwidths: Sequence[int], capacity: int) -> Floats:
    """How many mixes of users fit in 0, 1, ... `capacity`."""
    counts = np.ones(capacity + 1)
    for width in bandwidths:
        counts = np.pad(counts, (0, -len(counts) % width)).reshape(-1, width).cumsum(axis=0).ravel()[: capacity + 1]
    return counts


def packings(bandwidths: Sequence[int], capacity: int) -> Array:
    """Every mix of users that fits in `capacity`, one a row, in lexicographic order."""
    users, room = np.zeros((1, 0), np.int64), np.array([capacity])
    for width in bandwidths:
        parents, added = spread(room // width + 1)
        users, room = np.column_stack([users[parents], added]), room[parents] - added * width
    return users


def spread(sizes: Array) -> tuple[Array, Array]:
    """For consecutive runs of the given sizes, each entry's run and its position in that run."""
    runs = np.repeat(np.arange(len(sizes)), sizes)
    return runs, np.arange(len(runs)) - (np.cumsum(sizes) - sizes)[runs]


def count_evictions(bandwidths: Sequence[int], channel: int, total: int) -> float:
    """The length of `minimal_evictions`, without listing them."""
    ordered = sorted(bandwidths)
    rooms = [_companions(width, channel, total) for width in ordered]
    return sum(count_packings(ordered[i:], room)[-1] for i, room in enumerate(rooms) if room >= 0)


def minimal_evictions(bandwidths: Sequence[int], channel: int, total: int) -> Array:
    """Every eviction that is minimal in some state, as users of each class, by the bandwidth that it frees.

    Losing a channel leaves at most `channel` too little of the `total` capacity, so an eviction is minimal
    somewhere just when it frees less than `channel` without its narrowest user.
    """
    widths = np.array(bandwidths)
    order, blocks = np.argsort(widths, kind="stable"), [np.zeros((0, len(widths)), np.int64)]
    for i, narrowest in enumerate(order):
        room = _companions(bandwidths[narrowest], channel, total)
        if room >= 0:
            others = packings(widths[order[i:]].tolist(), room)
            block = np.zeros((len(others), len(widths)), np.int64)
            block[:, order[i:]] = others
            block[:, narrowest] += 1
            blocks.append(block)
    evictions = np.concatenate(blocks)
    return evictions[np.lexsort([*evictions.T, evictions @ widths])]


def _companions(narrowest: int, channel: int, total: int) -> int:
    """The most bandwidth that a minimal eviction can free besides its narrowest user's."""
    return min(channel - 1, total - narrowest)
