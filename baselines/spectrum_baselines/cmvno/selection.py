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
"""The numbers kept for each prefix of a band: its four sums, and the merit of its last channel."""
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
    """Algorithm 10: rank a band's `order`, and count the leading channels that would pay with no other band.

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
    sensing: Floats, most_sensed: int, leasing: Floats, most_leased: int, budget: float
) -> tuple[float, int, int]:
    """Algorithm 9: the best value over pairs of prefixes, and how many channels it senses and leases."""
    best, best_sensed, best_leased = 0.0, 0, 0
    for leased in range(most_leased + 1):
        a = SUMS * leased
        for sensed in range(0 if leased else 1, most_sensed + 1):
            b = SUMS * sensed
            weight = leasing[a + _WEIGHT] + sensing[b + _WEIGHT]
            log_level = math.log(weight / (budget + leasing[a + _FLOOR] + sensing[b + _FLOOR]))
            # Once the last channel of either band fails to pay, so it does in every longer prefix.
            if min(leasing[a + _LAST], sensing[b + _LAST]) <= log_level:
                break
            value = leasing[a + _VALUE] + sensing[b + _VALUE] - (leasing[a + _WORTH] + sensing[b + _WORTH]) * log_level
            if value > best:
                best, best_sensed, best_leased = value, sensed, leased
    return best, best_sensed, best_leased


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
