"""`make_vec(threads=2)` beside CartPole, two processes and one thread. Times here are by the wall clock."""

import contextlib
import functools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

from spectrum_envs.core.cores import cores
from spectrum_experiments.speed.rows import Row, interleaved
from spectrum_experiments.speed.stepping import CARTPOLE, short, vector_steps

_LANES, _STEPS = 1024, 300
_TARGETS = {"Spectrum/Multicast-v0": 0.3, "Spectrum/CMVNO-v0": 0.16}
_CHEAP_CASES = [(env_id, lanes) for env_id in ("Spectrum/SpotPricing-v0", *_TARGETS) for lanes in (1, 64, 256)]
_CHEAP_CASES += [("Spectrum/SpotPricing-v0", 1024), ("Spectrum/SpotPricing-v0", 4096)]

_by_the_wall = functools.partial(interleaved, clock=time.perf_counter)


def thread_rows(repeats: int) -> Iterator[Row]:
    for env_id, target in _TARGETS.items():
        path = f"make_vec step, {_LANES:,} lanes, two threads: {short(env_id)}"
        if cores() < 2:
            yield Row(path, None, "x", target)
            continue
        with _two_processes(env_id) as processes:
            works = [vector_steps(env_id, _LANES, _STEPS, threads=2), vector_steps(CARTPOLE, _LANES), processes]
            ours, cartpole, apart = _by_the_wall(works, repeats)
        yield Row(path, cartpole / ours, "x", target, None, "NumPy CartPole", ours, cartpole)
        yield Row(path, 100 * apart / ours, "%", 85.0, None, "two processes", ours, apart)
    times = {
        case: _by_the_wall([vector_steps(*case, _STEPS, threads=threads) for threads in (2, 1)], repeats)
        for case in _CHEAP_CASES
    }
    (env_id, lanes), (ours, serial) = max(times.items(), key=lambda item: item[1][0] / item[1][1])
    path = f"Two threads at their worst, time: {short(env_id)}, num_envs={lanes}"
    yield Row(path, ours / serial, "x", None, 1.1, "one thread", ours, serial)


@contextlib.contextmanager
def _two_processes(env_id: str) -> Iterator[Callable[[], float]]:
    """A work in which each steps an env of its own, both at once."""
    command = [sys.executable, "-m", __name__, env_id]
    with contextlib.ExitStack() as stack:
        pair = [
            stack.enter_context(subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            for _ in range(2)
        ]

        def work() -> float:
            for process in pair:
                assert process.stdin
                process.stdin.write(b"\n")
            return sum(float(process.stdout.readline()) for process in pair if process.stdout)

        try:
            yield work
        finally:
            for process in pair:
                process.kill()


if __name__ == "__main__":
    steps = vector_steps(sys.argv[1], _LANES, _STEPS)
    for _ in sys.stdin:
        print(steps(), flush=True)
