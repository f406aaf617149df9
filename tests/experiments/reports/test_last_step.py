"""A file that cannot be made costs neither the other files nor the result, and the message says what was saved."""

import errno
import json
import os
import re
import threading
from pathlib import Path

import pytest

from spectrum_envs import Agent, SpectrumError
from spectrum_experiments import evaluate, leaderboard, report, reproduce, train
from spectrum_experiments.board import planning, reserve
from spectrum_experiments.players.kept import load_pickle, read_kept, save_agent
from spectrum_experiments.reports import files
from spectrum_experiments.reports.outputs import UnwrittenError

STORED = Path(__file__).parents[2] / "stored/results-4.json"
BOARD = {"scenarios": ["cell.toml"], "learners": ["q-learning"], "seeds": 2, "steps": 1024, "workers": 1, "keep": True}


@pytest.fixture
def no_pictures(monkeypatch):
    def fail(*arguments, **keywords):
        raise RuntimeError("no font")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)


@pytest.fixture
def disk(cell, monkeypatch):
    """Stands for a disk that holds the working folder. `fill` leaves it only so many more bytes."""

    class Disk:
        size = float("inf")

        def used(self):
            return sum(path.stat().st_size for path in Path().rglob("*") if path.is_file())

        def fill(self, left=0):
            self.size = self.used() + left

        def sync(self, descriptor):
            if self.used() > self.size:
                raise OSError(errno.ENOSPC, "No space left on device")

    one = Disk()
    monkeypatch.setattr(os, "fsync", one.sync)
    monkeypatch.setattr(planning, "built_in_jobs", lambda *plan: [])
    return one


def test_without_pictures_the_tables_and_the_page_are_still_written(cell, run, no_pictures):
    code, out, err = run("report", STORED, "--out", "out", "--json")
    assert code == 2 and json.loads(out) == report(STORED)
    assert "out/ranking.png: RuntimeError: no font" in err and "'Learning curves'" in err
    assert {path.name for path in Path("out").iterdir()} == set(files.FILES) - {"ranking.png"}
    page = Path("out/index.html").read_text("utf-8")
    assert "<img" not in page and "could not be drawn" in page and "q-learning at 2^17" in page


def test_a_report_that_fails_stops_no_later_one_and_its_old_file_is_named(cell, monkeypatch):
    Path("results.csv").write_text("old")
    monkeypatch.setattr(files, "as_csv", lambda results: 1 / 0)
    with pytest.raises(UnwrittenError, match=r"results\.csv: ZeroDivisionError.*before this run: results\.csv$"):
        report(STORED, ".", overwrite=True)
    assert all(Path(name).exists() for name in files.FILES) and Path("results.csv").read_text() == "old"


def test_a_sweep_without_its_picture_has_its_csv(cell, run, no_pictures):
    code, out, _ = run("sweep", cell, "--over", "penalty=[5]", "--agent", "static", "--episodes", 2, "--json")
    assert (code, json.loads(out)["files"]) == (2, ["sweep/sweep.csv"])
    assert "static" in Path("sweep/sweep.csv").read_text()


@pytest.mark.parametrize("command", [("sweep", "--over", "penalty=[5]"), ("explain", "--out", "why.png")])
def test_on_a_full_disk_the_result_is_still_printed(cell, run, disk, command):
    disk.fill()
    code, out, err = run(*command, cell, "--agent", "static", "--episodes", 2)
    assert code == 2 and "static" in out and "Wrote" not in out and "No space left" in err


def test_reproductions_without_figures_have_their_page(cell, no_pictures):
    with pytest.raises(UnwrittenError, match="no font") as stop:
        reproduce("spot-pricing", "out")
    assert stop.value.result["papers"]["spot-pricing"]["claims"] and Path("out/README.md").exists()


def test_a_learner_is_saved_though_the_disk_fills_while_it_trains(cell, disk):
    train(cell, "q-learning", "q", steps=1024, progress=lambda share: disk.fill())
    assert evaluate(cell, "q", episodes=2)["exact"] is not None
    assert {path.name for path in Path("q").iterdir()} == {"agent.json", "weights.npz"}


def test_training_does_not_start_on_a_full_disk(cell, disk):
    disk.fill()
    with pytest.raises(SpectrumError, match="needs 16 MB"):
        train(cell, lambda task, seed: pytest.fail("it was trained"), "out")


def test_an_agent_that_cannot_be_saved_is_scored(cell):
    class Locked(Agent):
        lock = threading.Lock()

        def act(self, observations, masks):
            return [5] * len(observations)

    with pytest.raises(UnwrittenError, match="cannot be saved") as stop:
        train(cell, lambda task, seed: Locked(), "out", steps=10)
    assert stop.value.result["saved"] is None
    assert stop.value.result["value"] == pytest.approx(evaluate(cell, Locked())["value"])


def test_a_failed_save_leaves_the_earlier_agent_whole(disk):
    path = save_agent([1], "Spectrum/SpotPricing-v0", {"price_levels": 5}, Path("agent"))
    disk.fill(1000)
    with pytest.raises(SpectrumError, match="No space left"):
        save_agent([2] * 1000, "Spectrum/SpotPricing-v0", {"price_levels": 7}, Path("agent"))
    assert (load_pickle(path), read_kept(path).face) == ([1], {"price_levels": 5})


def test_an_agent_does_not_inherit_the_statistics_of_the_one_that_it_replaces(cell):
    Path("model.zip").write_bytes(b"a model")
    Path("out").mkdir()
    Path("out/agent_vecnormalize.pkl").write_bytes(b"those of another")
    save_agent("model.zip", "Spectrum/SpotPricing-v0", {}, Path("out/agent"))
    assert {path.name for path in Path("out").iterdir()} == {"agent.zip", "agent.zip.json"}


@pytest.mark.slow
@pytest.mark.parametrize(("reserved", "least", "most"), [(2**20, 1, 2), (0, 0, 0)])
def test_the_jobs_that_are_called_saved_are_not_run_again(disk, monkeypatch, reserved, least, most):
    def sync(descriptor):
        """The disk has room for an outcome, and fills when an agent follows."""
        if disk.size == float("inf") and Path("results/agents").exists():
            disk.fill(-1)
        disk.sync(descriptor)

    monkeypatch.setattr(reserve, "RESERVE_BYTES", reserved)
    with monkeypatch.context() as patch, pytest.raises(SpectrumError, match="No space left") as stop:
        patch.setattr(os, "fsync", sync)
        leaderboard("baselines", **BOARD)
    saved = int(re.search(r"(\d) of 2 jobs are saved", str(stop.value))[1])
    disk.size, notes = float("inf"), []
    leaderboard("baselines", **BOARD, note=notes.append)
    assert least <= saved <= most and sum(note.startswith("[") for note in notes) == 2 - saved
    assert len(list(Path("results/agents").rglob("weights.npz"))) == 2 and not Path("results/earlier").exists()


@pytest.mark.slow
def test_a_board_whose_reports_find_no_room_is_printed_and_resumes(disk, monkeypatch):
    def fill_at_the_end(line):
        if line.startswith("The trained agents"):
            disk.fill()

    with pytest.raises(UnwrittenError, match=r"results\.json.*2 of 2 jobs are saved") as stop:
        leaderboard("baselines", **BOARD, note=fill_at_the_end)
    disk.size = float("inf")
    assert leaderboard("baselines", **BOARD)["scenarios"] == stop.value.result["scenarios"]
