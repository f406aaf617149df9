"""A leaderboard's processes: suspended, killed, forked, failing, and under each of multiprocessing's start methods."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from spectrum_envs import SpectrumError
from spectrum_experiments import leaderboard, report
from spectrum_experiments.board import planning

SCENARIO = 'env = "Spectrum/DatabaseAdmission-v0"\n[arguments]\nslots = 20\nprices = [0.5, 1.0]\n'
REQUEST = {"scenarios": ["cell.toml"], "steps": 1000, "workers": 1}
LAB = """
import ctypes, os, subprocess, sys, time
from pathlib import Path
import numpy as np

def announce(*children):
    Path("pids.partial").write_text(" ".join(map(str, [os.getpid(), *children])))
    os.rename("pids.partial", "pids")

def sleeping_child():
    if not (child := os.fork()):
        time.sleep(600)
        os._exit(0)
    return child

def forks(task, seed):
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == os.environ["OPENBLAS_NUM_THREADS"] == "1"
    for status in (0, 3):
        if not (child := os.fork()):
            sys.exit(status)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == status
    return lambda observation: 0

def crashes(task, seed):
    announce(sleeping_child())
    os._exit(7)

def stuck(task, seed):
    announce(sleeping_child(), subprocess.Popen(["sleep", "600"]).pid)
    ctypes.PyDLL(None).sleep(600)  # Like compiled code, this keeps the interpreter lock.

def leaves_a_mark(task, seed):
    assert not hasattr(np, "mark")
    np.mark = Path(f"parent{seed}").write_text(str(os.getppid()))
    if seed:
        time.sleep(0.5)
        assert not Path("/proc", Path("pids").read_text().split()[1], "cwd").exists()
    announce(sleeping_child())
    return lambda observation: 0

def debugs(task, seed):
    breakpoint()

def misuses_a_library(task, seed):
    np.linalg.inv(np.zeros((2, 2)))
"""
ONLY_LEARNERS = """
from spectrum_experiments import cli
from spectrum_experiments.board import planning
planning.built_in_jobs = lambda *plan: []
main = cli.main
main()
"""


@pytest.fixture(autouse=True)
def lab(outside, monkeypatch):
    monkeypatch.setattr(planning, "built_in_jobs", lambda *plan: [])
    Path("cell.toml").write_text(SCENARIO)
    Path("lab.py").write_text(LAB)


def errors(results):
    return {row["agent"]: row["error"] for row in results["scenarios"]["cell"]["rows"]}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def announced():
    """The job's process and its children, once the learner has named them."""
    wait_until(Path("pids").exists)
    return list(map(int, Path("pids").read_text().split()))


def have_ended(pids):
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return False
    return True


@contextmanager
def started(code, *words):
    def hear_ctrl_c():  # A test run in the background of a shell inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen([sys.executable, "-c", code, *words], preexec_fn=hear_ctrl_c) as process:
        try:
            yield process
        finally:
            process.kill()


def stuck_run(*flags):
    words = ["leaderboard", "--preset", "baselines", "--scenario", "cell.toml", "--learner", "lab.py:stuck"]
    return started(ONLY_LEARNERS, *words, *flags)


@pytest.mark.slow
def test_a_forked_child_neither_fails_a_row_nor_hides_or_outlives_a_crash():
    results = leaderboard("baselines", **REQUEST, learners=["lab.py:forks", "lab.py:crashes"], timeout=60)
    assert errors(results) == {"lab.py:forks": None, "lab.py:crashes": "its process ended with status 7"}
    wait_until(lambda: have_ended(announced()), 10)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there are jobs forked")
def test_jobs_share_their_imports_and_nothing_else():
    results = leaderboard("baselines", **REQUEST, learners=["lab.py:leaves_a_mark"], seeds=2)
    assert not any(errors(results).values())
    assert Path("parent0").read_text() == Path("parent1").read_text() != str(os.getpid())


@pytest.mark.slow
def test_a_failure_in_a_library_shows_the_users_line_and_keeps_the_traceback():
    found = errors(leaderboard("baselines", **REQUEST, learners=["lab.py:debugs", "lab.py:misuses_a_library"]))
    assert "debug your code with `train`" in found["lab.py:debugs"]
    message = found["lab.py:misuses_a_library"]
    line = "np.linalg.inv(np.zeros((2, 2)))"
    assert message.startswith(f"LinAlgError: Singular matrix (lab.py, line {LAB.count(chr(10))}: {line}). ")
    kept = Path("results", message.split()[-1]).read_text()
    assert kept.startswith("lab.py:misuses_a_library on cell, seed 0")
    assert re.search(r"lab\.py.*numpy.linalg.*Singular matrix", kept, re.DOTALL)


@pytest.mark.slow
def test_a_run_keeps_its_folder_to_itself_and_leaves_neither_lock_nor_process_when_killed():
    with stuck_run() as process:
        pids = [*announced(), *(child.pid for child in psutil.Process(process.pid).children())]
        with pytest.raises(SpectrumError, match=r"another run is writing results.results\.json"):
            leaderboard("baselines", **REQUEST, learners=["lab.py:forks"], overwrite=True)
        with pytest.raises(SpectrumError, match="another run is writing"):
            report(out="results", overwrite=True)
        assert Path("results/jobs/.reserve").exists()
    wait_until(lambda: have_ended(pids), 10)
    assert leaderboard("baselines", **REQUEST, learners=["lab.py:forks"])["failed"] == 0


@pytest.mark.slow
def test_dask_jobs_end_with_the_command():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "processes": False}
    Path("lab.py").write_text(LAB.replace('"pids', f'"{os.getcwd()}/pids'))  # Jobs run in a folder of their own.
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp://", **options) as dask:
        for stop in (signal.SIGINT, signal.SIGKILL):
            with stuck_run("--scheduler", dask.scheduler_address) as process:
                pids = announced()
                time.sleep(0.6)
                assert not have_ended(pids[:1])
                process.send_signal(stop)
                assert process.wait(60) == (130 if stop == signal.SIGINT else -stop)
            wait_until(lambda pids=pids: have_ended(pids), 10)
            Path("pids").unlink()


# A worker can take longer to start than this test's timeout, so a first job with a long one starts it.
SUSPENDED = """
import os
from pathlib import Path
from spectrum_experiments.board.isolation import _Worker
from spectrum_experiments.board.algorithms import algorithm_jobs, entries
from spectrum_experiments.tasks.scenario import resolve

def request(name):
    return next(algorithm_jobs(entries([name])[0], resolve("cell.toml"), 10**9, range(1))).request()

worker = _Worker(())
assert "outcome" in worker.run(request("lab.py:forks"), 120, lambda share: None, lambda: False)
reply = worker.run(request("lab.py:patient"), 2, lambda share: None, lambda: False)
assert "finished" in reply["error"], reply
"""
PATIENT = """
def patient(task, seed):
    announce()
    env = task.make()
    while not os.path.exists("finish"):
        env.reset(), env.step(0), time.sleep(0.01)
    raise ValueError("finished")
"""


@pytest.mark.slow
def test_a_suspension_longer_than_the_timeout_fails_no_job():
    Path("lab.py").write_text(LAB + PATIENT)
    with started(SUSPENDED) as process:
        (worker,) = announced()
        for suspended in ([process.pid], [process.pid, worker]):
            for pid in suspended:
                os.kill(pid, signal.SIGSTOP)
            time.sleep(2.3)
            for pid in suspended:
                os.kill(pid, signal.SIGCONT)
                time.sleep(0.2)
        Path("finish").touch()
        assert process.wait(60) == 0


SCRIPT = """
import multiprocessing
from spectrum_experiments import leaderboard

def negated(number):
    return -number

def learn(task, seed, function=abs):
    with multiprocessing.Pool(1) as pool:
        assert multiprocessing.get_start_method() == {method!r}
        action = pool.apply(function, (-1,))
    return lambda observation: action

def hands_over(task, seed):
    return learn(task, seed, negated)

if __name__ == "__main__":
    leaderboard("baselines", scenarios=["cell.toml"], learners=[learn, "study.py:hands_over"], workers=1, timeout=120)
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_script_runs_a_leaderboard_under_the_start_methods_of_macos_and_python_3_14(method):
    Path("site").mkdir()  # Every interpreter runs this file, the workers' too.
    Path("site/sitecustomize.py").write_text(f"import multiprocessing\nmultiprocessing.set_start_method({method!r})")
    Path("study.py").write_text(SCRIPT.format(method=method))
    subprocess.run([sys.executable, "study.py"], env=os.environ | {"PYTHONPATH": os.path.abspath("site")}, check=True)
    found = errors(json.loads(Path("results/results.json").read_text()))
    assert {"study.py:learn", "study.py:hands_over", "optimal"} <= found.keys() and not any(found.values())


INHERITS = """
def inherits(task, seed):
    assert "MALLOC_TRIM_THRESHOLD_" not in os.environ
    assert hash("price") == {}
    return lambda observation: 0
"""


@pytest.mark.slow
def test_an_adaptive_cluster_runs_jobs_as_this_machine_does_without_dasks_variables(monkeypatch):
    from distributed import LocalCluster

    unsalted = subprocess.check_output([sys.executable, "-c", "print(hash('price'))"], env={"PYTHONHASHSEED": "0"})
    Path("lab.py").write_text(LAB + INHERITS.format(int(unsalted)))
    for name, value in (("PYTHONHASHSEED", "6640"), ("MALLOC_TRIM_THRESHOLD_", "65536")):
        monkeypatch.setenv(name, value)  # As a cluster leaves them in the process that starts it.
    request = REQUEST | {"learners": ["lab.py:inherits"], "seeds": 1}
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as dask:
        dask.adapt(minimum=0, maximum=1)
        remote = leaderboard("baselines", "remote", **request, scheduler=dask.scheduler_address)
    assert errors(remote) == errors(leaderboard("baselines", **request)) == {"lab.py:inherits": None}
