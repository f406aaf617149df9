"""Measurements that each take a process of their own. Run with a probe's name, it prints a JSON list."""

import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from spectrum_envs.core.market import market_type

Figures = tuple[float | None, ...]


def spot_prices() -> Figures:
    from spectrum_baselines.spot_pricing import optimal_prices

    demand = {"kind": "gaussian", "center": 5, "max_rate": 40, "cutoff": 0.4}
    return _solve(optimal_prices, "SpotPricing", channels=1000, primary_rate=900, demand=demand)


def hotspot_small() -> Figures:
    from spectrum_baselines.hotspot import optimum

    return _solve(optimum, "HotSpot", channels=5)


def hotspot_large() -> Figures:
    from spectrum_baselines.hotspot import optimum
    from spectrum_experiments.tasks.scenario import built_in

    return _solve(optimum, "HotSpot", **built_in()["hotspot-large"].arguments)


def duopoly() -> Figures:
    from spectrum_baselines.duopoly import best_response

    return _solve(best_response, "Duopoly", channels=20)


def multi_channel() -> Figures:
    from spectrum_baselines.multi_channel import optimal_solution

    kinds = [{"width": w, "slots": s, "elasticity": e} for w, s, e in ((1, 1, 1), (1, 4, 0.3), (3, 2, 0.2))]
    return _solve(optimal_solution, "MultiChannelAdmission", channels=4, slots=20, kinds=kinds)


def tiers() -> Figures:
    from spectrum_baselines.tiered_pricing import partial_prices

    rng = np.random.default_rng(0)
    willingness, users = rng.uniform(1, 100, 1000), rng.integers(1, 100, 1000)
    return _solve(partial_prices, "TieredPricing", willingness=willingness, users=users, supply=1e6, tiers=5)


def load_file() -> Figures:
    times = np.datetime64("2024-01-01T00:00:00") + 30 * np.arange(1_000_000)
    loads = np.random.default_rng(0).uniform(0, 100, len(times))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "load.csv")
        rows = (f"{moment},{load:.2f}\n" for moment, load in zip(times.astype(str), loads.tolist(), strict=True))
        path.write_text("time,users\n" + "".join(rows), "utf-8")
        return _solve(lambda market: market.layout, "DailyPricing", primary_profile={"csv": path, "column": "users"})


def load_export() -> Figures:
    times = (np.datetime64("2024-01-01T00:00") + 60 * np.arange(6 * 7 * 24)).astype(str)
    loads = np.random.default_rng(0).uniform(0, 100, (100, len(times)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.csv")
        rows = (f"Cell {cell};{times[hour]};{load:.2f}\n" for (cell, hour), load in np.ndenumerate(loads))
        path.write_text("Cell;Datetime;Volume\n" + "".join(rows), "utf-8")
        return _solve(lambda market: market.layout, "DailyPricing", fleet={"loads": path, "test": {"count": 20}})


def spot_bursts() -> Figures:
    return _reference("spot-bursts")


def hotspot_bursts() -> Figures:
    return _reference("hotspot-bursts")


def spot_trace() -> Figures:
    return _reference("spot-light", "primary_rate")


def hotspot_trace() -> Figures:
    return _reference("hotspot-refunds", "max_arrival_rates")


def year() -> Figures:
    """A sample lasts two calls, and the lanes together play many times the year."""
    return (_stepper(1024, regimes=made_up_trace(366 * 288, "primary_rate", durations=2))(10**8),)


def made_up_trace(samples: int, scales: str, durations: float = 24, seed: int = 0) -> dict[str, Any]:
    """Regimes whose samples all differ, and whose busiest fifth carries three times the load of the rest."""
    loads = np.random.default_rng(seed).lognormal(0, 0.6, samples)
    return {"trace": loads.tolist(), "scales": scales, "durations": durations}


def many_lanes() -> Figures:
    return (_stepper(100_000)(10**6),)


def long_run() -> Figures:
    peak_after = _stepper(1000)
    early = peak_after(10**6)
    return peak_after(10**8 - 10**6), early


def _solve(solver: Callable[[Any], object], env: str, **arguments: Any) -> Figures:
    """Processor seconds and peak memory, once the default market has warmed the solver up."""
    kind = market_type(f"Spectrum/{env}-v0")
    solver(kind.parse({}))
    started = time.process_time()
    solver(kind.parse(arguments))
    return time.process_time() - started, _peak_megabytes()


def _reference(name: str, scales: str | None = None) -> Figures:
    """As `_solve`, for a scenario; or with `scales`, for a trace of 1,000 samples on it."""
    from spectrum_baselines.core.lookup import suite_for
    from spectrum_experiments.tasks.scenario import resolve

    short = {"regimes": made_up_trace(2, scales)} if scales else {"regimes.durations": 10}
    suite_for(resolve(name, short).market).reference()
    started = time.process_time()
    suite_for(resolve(name, {"regimes": made_up_trace(1000, scales)} if scales else {}).market).reference()
    return time.process_time() - started, _peak_megabytes()


def _stepper(lanes: int, **arguments: Any) -> Callable[[int], float | None]:
    env = gym.make_vec("Spectrum/SpotPricing-v0", lanes, **arguments)
    env.reset(seed=0)
    actions = env.action_space.sample()

    def peak_after(steps: int) -> float | None:
        for _ in range(steps // lanes):
            env.step(actions)
        return _peak_megabytes()

    return peak_after


def _peak_megabytes() -> float | None:
    """Linux only: `getrusage` would report the parent's peak where that is higher."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text("latin-1")) if status.exists() else None
    return int(peak[1]) * 1024 / 1e6 if peak else None


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
