"""What needs a new process: start-up times, solve times and peak memory."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from spectrum_envs import env_ids
from spectrum_experiments.speed.rows import Row
from spectrum_experiments.speed.stepping import short

_FIRST_STEP = "import gymnasium as gym; e = gym.make('spectrum_envs:{}'); e.reset(); e.step(e.action_space.sample())"
_AS_NUMBA_WOULD = "import spectrum_envs.core.compile.pipelines as p; p.Inlined = p.Compiler; "


def startup_rows(repeats: int) -> Iterator[Row]:
    """Wall time from the start of Python to its exit, with a warm compile cache."""
    yield Row("spectrum-gym --help", _wall(["-m", "spectrum_experiments", "--help"], repeats), " s", None, 0.5)
    times = {env_id: _wall(["-c", _FIRST_STEP.format(env_id)], min(repeats, 3)) for env_id in env_ids()}
    slowest = max(times, key=times.__getitem__)
    yield Row(f"Import and first step, slowest env: {short(slowest)}", times[slowest], " s", None, 2.0)


def compile_rows(repeats: int) -> Iterator[Row]:
    """Processor time from the start of Python to its exit, with an empty compile cache and then with a full one."""
    for env_id, target in (("Spectrum/HotSpot-v0", 3.0), ("Spectrum/CMVNO-v0", 6.0)):
        code = _FIRST_STEP.format(env_id)
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            cold, warm, plain = _busy(code, ours), _busy(code, ours), _busy(_AS_NUMBA_WOULD + code, theirs)
        path = f"First step with an empty cache: {short(env_id)}"
        yield Row(path, cold / warm, "x", None, target, "a full cache", cold, warm, "s")
        cold, plain = cold - warm, plain - warm
        yield Row(f"Compiling {short(env_id)}", cold / plain, "x", None, 0.5, "Numba's own pipeline", cold, plain, "s")


def solver_rows(repeats: int) -> Iterator[Row]:
    yield Row("Optimal spot prices, 1,000 channels", probe("spot_prices")[0], " s", None, 1.0)
    yield Row("HotSpot optimum, 5 channels", probe("hotspot_small")[0], " s", None, 1.0)
    seconds, megabytes = probe("hotspot_large")
    yield Row("HotSpot optimum, 10 channels", seconds, " s", None, 30.0)
    yield Row("HotSpot optimum, 10 channels, peak memory", megabytes, " MB", None, 2000.0)
    yield Row("Duopoly best response, two cells of 20 channels", probe("duopoly")[0], " s", None, 2.0)
    yield Row("Multi-channel optimum, 4 channels and 20 slots", probe("multi_channel")[0], " s", None, 10.0)
    yield Row("Best 5 prices for 1,000 groups", probe("tiers")[0], " s", None, 1.0)
    yield Row("A load file of a million rows", probe("load_file")[0], " s", None, 10.0)
    yield Row("A fleet from 100 cells' loads, six weeks by the hour", probe("load_export")[0], " s", None, 5.0)


def memory_rows(repeats: int) -> Iterator[Row]:
    yield Row("100,000 spot lanes, peak memory of the process", probe("many_lanes")[0], " MB", None, 500.0)
    late, early = probe("long_run")
    yield Row("Peak memory after 10^8 steps", late and late / early, "x", None, 1.01, "after 10^6", late, early, "MB")


def _wall(arguments: list[str], repeats: int) -> float:
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def _busy(code: str, cache: str) -> float:
    """Windows keeps no times of children, so there this is wall time."""
    before, started = os.times(), time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    after = os.times()
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return used or time.perf_counter() - started


def probe(name: str) -> Any:
    command = [sys.executable, "-m", "spectrum_experiments.speed.probes", name]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
