"""PMC's first stage: which channels to take, and for which queue.

Taking a set of channels is worth, by (3.30), the sum over them of

    worth x ln(weight x gain / level) - cost,    level = sum of weights / (power + sum of 1 / gain)

where `weight` is the channel's weight in water-filling and `worth` the value of a nat sent on it, times
the chance that it can carry one. Each term is worth x (merit - ln level): `merit` is the logarithm of the
thesis's virtual gain g, (3.31) and (3.32).
"""

import math

from spectrum_envs.cmvno.radio import rank, water_fill
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.jit import kernel

SUMS = 5
"""The numbers kept for each prefix of a group of channels: its four sums, and the merit of its last channel."""
_WEIGHT, _FLOOR, _WORTH, _VALUE, _LAST = range(SUMS)
_ROUNDS = 2


@kernel
def merit_of(weight: float, worth: float, gain: float, cost: float) -> float:
    return math.log(weight * gain) - cost / worth if worth * gain > 0 else -math.inf


@kernel
def candidates(
    weights: Floats,
    worths: Floats,
    gains: Floats,
    shares: Floats,
    merits: Floats,
    budget: float,
    order: Floats,
    sums: Floats,
) -> int:
    """Algorithm 10: rank a group's `order`, and count the leading channels that would pay with no other group.

    Fills `sums` for each of those prefixes, the empty one first. A channel counts towards the level
    by its entry in `shares`, which is 1 in the thesis.
    """
    rank(merits, order)
    sums[:SUMS] = 0.0
    sums[_LAST] = math.inf
    weight = floor = worth = value = 0.0
    for count in range(len(order)):
        i = int(order[count])
        if merits[i] == -math.inf:
            return count
        weight += shares[i] * weights[i]
        floor += shares[i] / gains[i]
        if merits[i] <= math.log(weight / (budget + floor)):
            return count
        worth += worths[i]
        value += worths[i] * merits[i]
        entry = sums[SUMS * (count + 1) :]
        entry[_WEIGHT], entry[_FLOOR], entry[_WORTH], entry[_VALUE] = weight, floor, worth, value
        entry[_LAST] = merits[i]
    return len(order)


@kernel
def best_prefixes(
    outer: Floats, middle: Floats, inner: Floats, budget: float, best: float
) -> tuple[float, int, int, int]:
    """Algorithm 9: the best value over the prefixes of three groups, given their sums, and the three lengths.

    If none is worth more than `best`, that comes back with lengths of 0.
    """
    lengths, level, log_level = (0, 0, 0), 1.0, 0.0
    for a in range(0, len(outer), SUMS):
        for b in range(0, len(middle), SUMS):
            weights, floors = outer[a + _WEIGHT] + middle[b + _WEIGHT], budget + outer[a + _FLOOR] + middle[b + _FLOOR]
            worths, values = outer[a + _WORTH] + middle[b + _WORTH], outer[a + _VALUE] + middle[b + _VALUE]
            last = min(outer[a + _LAST], middle[b + _LAST])
            for back in range(SUMS, len(inner) + (1 if a or b else 0), SUMS):
                sums = inner[len(inner) - back :]
                weight, floor = weights + sums[_WEIGHT], floors + sums[_FLOOR]
                worth, value = worths + sums[_WORTH], values + sums[_VALUE]
                # ln x >= ln y + 1 - y / x, with y the last level worked out, rules out most sets without a logarithm.
                if (value - worth * (log_level + 1.0) - best) * weight + worth * level * floor <= 0:
                    continue
                level = weight / floor
                log_level = math.log(level)
                if value - worth * log_level > best and min(last, sums[_LAST]) > log_level:
                    best, lengths = value - worth * log_level, (a, b, len(inner) - back)
    return best, lengths[0] // SUMS, lengths[1] // SUMS, lengths[2] // SUMS


@kernel
def assign(
    values: Floats,
    trusts: Floats,
    all_gains: Floats,
    budget: float,
    by_rate: bool,
    owners: Floats,
    weights: Floats,
    gains: Floats,
    power: Floats,
) -> None:
    """Give each channel a queue, and write its weight and gain there. `all_gains` has a row a queue.

    Algorithm 7 starts every channel on the longest queue, and hands one that gets no power to the
    longest queue in which it would. With `by_rate` each channel goes instead to the queue with the
    greatest weighted rate at the last water level, (3.48).
    """
    channels, level, rounds, moved = len(owners), 0.0, 0, True
    owners[:] = -1.0
    while moved:
        moved = False
        for i in range(channels):
            if rounds and not by_rate and power[i] > 0:
                continue
            winner, most = max(int(owners[i]), 0), 0.0
            for queue in range(len(values)):
                height = values[queue] * trusts[i] * all_gains[queue * channels + i]
                if height > level:
                    bid = values[queue]
                    if by_rate:
                        bid = bid * math.log(height / level) if rounds else height
                    if bid > most:
                        winner, most = queue, bid
            moved |= winner != owners[i]
            owners[i], weights[i], gains[i] = winner, values[winner] * trusts[i], all_gains[winner * channels + i]
        level = water_fill(weights, gains, budget, power)
        rounds += 1
        # Algorithm 7 ends by itself, since its level only rises. (3.48) can cycle.
        moved &= rounds < (_ROUNDS if by_rate else channels * len(values))
