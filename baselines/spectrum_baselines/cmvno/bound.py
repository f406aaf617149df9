"""An upper bound on any policy's expected profit per slot, by Lagrangian relaxation.

Give each queue's packets a value and each channel's collisions a toll. Profit is then at most

    the best of (price - value) x demand, by queue
    + toll x the collisions allowed per slot, by channel
    + the mean over slots of the best of value x rate - cost - toll x collisions,

whatever the values and tolls are. The last term is bounded in turn, slot by slot and technology by
technology, by pricing power, after which each channel decides alone. The multipliers are fitted on one
sample of slots and the bound is measured on another, so fitting cannot bias it downwards.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.cmvno.fading import GainLaw, Lognormal, Rician
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.errors import within

EPISODE_SLOTS = 10_000
MAX_SLOTS = 2**62

_FITTING_WORK, _MEASURING_WORK = 120_000, 6_000_000
_FEWEST_SLOTS, _BATCHES = 32, 16
_EVALUATIONS = 40
_HALVINGS = 10


class Bound(NamedTuple):
    value: float
    error: float
    """The standard error of `value`."""
    packet_values: tuple[float, ...]
    tolls: tuple[float, ...]
    """The multipliers: by queue, and by sensing channel."""


class Slots(NamedTuple):
    gains: Floats
    """By slot, channel and queue."""
    log_gains: Floats
    idle: Floats
    lease_prices: Floats
    user_rates: Floats
    """The mean over the market states."""


Sample = list[tuple[CMVNO, Slots]]
"""Slots, by the market in which they are played."""


def upper_bound(market: CMVNO, slots: int = EPISODE_SLOTS) -> Bound:
    """The bound for episodes of `slots` slots, on every policy that keeps to the collision limits."""
    return _solve(relaxed(market, within("slots", slots, 1, MAX_SLOTS)))


def relaxed(market: CMVNO, slots: int) -> CMVNO:
    """With limits that are not enforced, and are the most collisions that an episode of `slots` slots can have."""
    allowed = market.limits
    if market.enforce_collisions:
        # A channel that is just within its allowance in the last slot may collide once more.
        allowed = (np.floor(allowed * (slots - 1)) + 1) / slots
    return market.canonical.replace(enforce_collisions=False, collision_limits=allowed)


@functools.lru_cache(maxsize=64)
def _solve(market: CMVNO) -> Bound:
    return solve_dual(market, lambda rng, count: [(market, draw_slots(market, rng, count))])


def solve_dual(market: CMVNO, sample: Callable[[np.random.Generator, int], Sample]) -> Bound:
    """`sample` draws so many independent slots. `market` has their sizes, their limits and their top price."""
    rng = np.random.default_rng(seeds.lane_seeds(0, seeds.Purpose.SOLVER, 1)[0])
    work = max(market.channels * market.queues * len(market.technologies), 48)
    values, tolls = _fit(market, sample(rng, max(_FITTING_WORK // work, _FEWEST_SLOTS)))
    size = max(_MEASURING_WORK // (work * _BATCHES), _FEWEST_SLOTS)
    samples = np.concatenate([_duals(sample(rng, size), values, tolls)[0] for _ in range(_BATCHES)])
    error = float(samples.std(ddof=1)) / math.sqrt(len(samples))
    return Bound(float(samples.mean()), error, tuple(values.tolist()), tuple(tolls.tolist()))


def draw_slots(market: CMVNO, rng: np.random.Generator, count: int) -> Slots:
    if market.gain_laws is None:
        gains = rng.rayleigh(market.scales, (count, market.channels, market.queues))
    else:
        gains = np.stack([_gains(law, rng, (count, market.queues)) for law in market.laws], axis=1) * market.scales
    was_idle = rng.random((count, market.sensing_channels)) < market.idle_chances
    idle = np.where(was_idle, market.idle_after[1], market.idle_after[0])
    lease_prices = rng.choice(np.array(market.lease_prices, float), count)
    return Slots(gains, np.log(gains), idle, lease_prices, np.full(count, market.user_rates.mean()))


def _gains(law: GainLaw, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    if isinstance(law, Lognormal):
        return law.scale * rng.lognormal(0.0, law.sigma, shape)
    if isinstance(law, Rician):
        return law.scale * np.sqrt(rng.noncentral_chisquare(2, 2 * law.k, shape) / (law.k + 1))
    return rng.rayleigh(law.scale, shape)


def _fit(market: CMVNO, sample: Sample) -> tuple[Floats, Floats]:
    """The multipliers that make the bound least on `sample`. Channels that are alike share a toll."""
    queues, top = market.queues, market.top_price
    numbers: dict[GainLaw, int] = {}
    laws = [numbers.setdefault(law, len(numbers)) for law in market.laws[: market.sensing_channels]]
    kinds, kind = np.unique(np.vstack([market.limits, market.idle_after, laws]), axis=1, return_inverse=True)
    kind = kind.ravel()

    def multipliers(logarithms: Floats) -> tuple[Floats, Floats]:
        return top * np.exp(logarithms[:queues]), top * np.expm1(logarithms[queues:])[kind]

    def objective(logarithms: Floats) -> tuple[float, Floats]:
        values, tolls = multipliers(logarithms)
        samples, by_value, by_toll = _duals(sample, values, tolls)
        slopes = np.concatenate([values * by_value, np.bincount(kind, (top + tolls) * by_toll, kinds.shape[1])])
        # Logarithms on both sides make the search the same at every scale of money.
        total = samples.mean() + 1e-12 * top
        return 100 * math.log(total), 100 * slopes / total

    start = np.concatenate([np.full(queues, -1.5), np.full(kinds.shape[1], 1.0)])
    limits = [(-16.0, 0.0)] * queues + [(0.0, 16.0)] * kinds.shape[1]
    options = {"maxfun": _EVALUATIONS, "ftol": 1e-7, "gtol": 2e-3}
    result = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    # Any multipliers give a bound, so a search that stops short only loosens it.
    if not np.isfinite([result.fun, *result.x]).all():
        raise UnsolvedError.of("the bound's multipliers", result.message)
    return multipliers(result.x)


def _duals(sample: Sample, values: Floats, tolls: Floats) -> tuple[Floats, Floats, Floats]:
    bounds, by_value, by_toll = zip(*(_dual(market, slots, values, tolls) for market, slots in sample), strict=True)
    shares = np.array([len(own) for own in bounds]) / sum(map(len, bounds))
    return np.concatenate(bounds), shares @ np.array(by_value), shares @ np.array(by_toll)


def _dual(market: CMVNO, slots: Slots, values: Floats, tolls: Floats) -> tuple[Floats, Floats, Floats]:
    """The bound on each slot, and the slopes of its mean in the values and in the tolls."""
    count = len(slots.gains)
    surplus, rates, risks = np.zeros(count), np.zeros(market.queues), np.zeros(market.sensing_channels)
    _spectrum_surplus(*slots[:4], market.technology_rows, market.max_power, values, tolls, surplus, rates, risks)
    margin = 2 / 3 * (1 - values / market.top_price)
    busiest = slots.user_rates.max()
    demand, shares = busiest * (1 + market.max_file) / 2 * margin**2, slots.user_rates / busiest
    sales = demand @ (market.top_price - values) / 3 * shares
    return (
        sales + tolls @ market.limits + surplus,
        rates / count - demand * shares.mean(),
        market.limits - risks / count,
    )


@compiled
def _spectrum_surplus(
    gains: Floats,
    log_gains: Floats,
    idle: Floats,
    lease_prices: Floats,
    technologies: Floats,
    budget: float,
    values: Floats,
    tolls: Floats,
    surplus: Floats,
    rates: Floats,
    risks: Floats,
) -> None:
    """Bound each slot's value x rate - cost - toll x collisions, and add up the rates and risks behind it.

    Any price of power gives a bound. The least is where the mean power bought crosses the budget.
    """
    count, channels, queues = gains.shape
    sensing = len(tolls)
    per_nat = values / math.log(2.0)
    log_per_nat = np.log(per_nat)
    # Per channel: the chance that it looks idle, that it then is, the chance of a collision, and its cost.
    found, trusts, risk, costs = np.ones(channels), np.ones(channels), np.zeros(channels), np.zeros(channels)
    heights, floors = np.zeros((channels, queues)), np.zeros((channels, queues))
    # Rates by queue and then risks by channel: at the last price tried, below and above the crossing, and the best.
    flows = np.zeros((4, queues + channels))
    for slot in range(count):
        surplus[slot] = -1.0
        for technology in range(technologies.shape[1]):
            high = -math.inf
            for i in range(channels):
                costs[i], log_trust = lease_prices[slot], 0.0
                if i < sensing:
                    usable = idle[slot, i] * (1.0 - technologies[1, technology])
                    risk[i] = (1.0 - idle[slot, i]) * technologies[2, technology]
                    found[i] = usable + risk[i]
                    trusts[i] = usable / found[i] if usable > 0 else 0.0
                    costs[i] = technologies[0, technology] + tolls[i] * risk[i]
                    log_trust = math.log(trusts[i]) if usable > 0 else -math.inf
                for j in range(queues):
                    heights[i, j] = log_per_nat[j] + log_trust + log_gains[slot, i, j]
                    floors[i, j] = 1.0 / gains[slot, i, j]
                    high = max(high, heights[i, j])
            # Above `high` no channel takes power, and above the second term none takes its share of the budget.
            high = min(max(high, -700.0), log_per_nat.max() + math.log(channels / budget))
            low, log_price, stride = -math.inf, high, 1.0
            least, over, under, halvings = math.inf, 0.0, budget, 0
            for k in range(queues + channels):
                flows[1, k] = flows[2, k] = 0.0
            while halvings < _HALVINGS and stride < 64:
                log_price = high - stride if low == -math.inf else (low + high) / 2
                price = math.exp(log_price)
                total, spent, depth = price * budget, 0.0, 1.0 / price
                for k in range(queues + channels):
                    flows[0, k] = 0.0
                for i in range(channels):
                    most, winner = costs[i], -1
                    for j in range(queues):
                        nats = heights[i, j] - log_price
                        earned = found[i] * (per_nat[j] * trusts[i] * (nats - 1.0) + price * floors[i, j])
                        if nats > 0 and earned > most:
                            most, winner = earned, j
                    if winner >= 0:
                        total += most - costs[i]
                        spent += found[i] * (per_nat[winner] * trusts[i] * depth - floors[i, winner])
                        flows[0, winner] += found[i] * trusts[i] * (heights[i, winner] - log_price) / math.log(2.0)
                        flows[0, queues + i] = risk[i]
                least = min(least, total)
                if spent > budget:
                    low, over, side = log_price, spent - budget, 1
                else:
                    high, under, side = log_price, budget - spent, 2
                for k in range(queues + channels):
                    flows[side, k] = flows[0, k]
                stride *= 2.0 if low == -math.inf else 1.0
                halvings += low > -math.inf
            if least > surplus[slot]:
                surplus[slot] = least
                share = under / (over + under) if over > 0 else 0.0
                for k in range(queues + channels):
                    flows[3, k] = share * flows[1, k] + (1.0 - share) * flows[2, k]
        for j in range(queues):
            rates[j] += flows[3, j]
        for i in range(sensing):
            risks[i] += flows[3, queues + i]
