"""Markets that move beside their steady ones, and what their references take."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import gymnasium as gym

from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.regimes.arguments import MAX_SAMPLES
from spectrum_experiments.speed.probes import made_up_trace
from spectrum_experiments.speed.processes import probe
from spectrum_experiments.speed.rows import Row, interleaved
from spectrum_experiments.speed.stepping import vector_steps
from spectrum_experiments.tasks.scenario import resolve

_LANES, _SAMPLES = 1024, 1000
_CASES = (  # The steady scenario, the one with bursts, what a trace scales, and the steps that are timed.
    ("spot-light", "spot-bursts", "primary_rate", 300),
    ("admission-peaks", "admission-bursts", "light_elasticity", 300),
    ("hotspot-refunds", "hotspot-bursts", "max_arrival_rates", 300),
    ("cmvno-spikes", "cmvno-bursts", "lease_prices", 10),
)
_SEEDS = itertools.count()
"""Each timed trace is a new one, since a market that is alive is neither made nor solved again."""


def regime_rows(repeats: int) -> Iterator[Row]:
    for steady, bursts, scales, steps in _CASES:
        scenario = resolve(steady)
        traced = scenario.arguments | {"regimes": made_up_trace(_SAMPLES, scales)}
        cases = scenario.arguments, resolve(bursts).arguments, traced
        theirs, *times = interleaved([vector_steps(scenario.env, _LANES, steps, **case) for case in cases], repeats)
        names = bursts, f"{steady} with a trace of {_SAMPLES:,} samples"
        for name, ours, target in zip(names, times, (0.7, 0.5), strict=True):
            path = f"make_vec step, {_LANES:,} lanes: {name}"
            yield Row(path, theirs / ours, "x", target, None, "the steady market", ours, theirs)

    yield Row("Reference of spot-bursts", probe("spot_bursts")[0], " s", None, 2.0)
    seconds, megabytes = probe("hotspot_bursts")
    yield Row("Reference of hotspot-bursts", seconds, " s", None, 60.0)
    yield Row("Reference of hotspot-bursts, peak memory", megabytes, " MB", None, 2000.0)
    yield Row("Reference of spot-light with that trace", probe("spot_trace")[0], " s", None, 30.0)
    yield Row("Reference of hotspot-refunds with that trace", probe("hotspot_trace")[0], " s", None, 30.0)
    yield Row("A year of five-minute samples on 1,024 lanes, peak memory", probe("year")[0], " MB", None, 1000.0)
    for what, work in (("Making", _maker), ("Reference of", _solver)):
        large, small = (took / 1e3 for took in interleaved([work(10 * _SAMPLES), work(_SAMPLES)], min(repeats, 3)))
        yield Row(f"{what} ten times the trace, time", large / small, "x", None, 10.0, "a tenth", large, small, "ms")
    yield Row("Refusing ten times the longest trace", _refusal(), " s", None, 0.1)


def _maker(samples: int) -> Callable[[], float]:
    def make() -> float:
        regimes = made_up_trace(samples, "primary_rate", seed=next(_SEEDS))
        gym.make_vec("Spectrum/SpotPricing-v0", _LANES, regimes=regimes).reset(seed=0)
        return 1

    return make


def _solver(samples: int) -> Callable[[], float]:
    def solve() -> float:
        regimes = made_up_trace(samples, "primary_rate", seed=next(_SEEDS))
        suite_for(resolve("spot-light", {"regimes": regimes}).market).reference()
        return 1

    return solve


def _refusal() -> float | None:
    """None if it is not refused."""
    regimes, started = made_up_trace(10 * MAX_SAMPLES, "primary_rate"), time.process_time()
    with suppress(SpectrumError):
        resolve("spot-light").market.replace(regimes=regimes)
        return None
    return time.process_time() - started
