"""Which rows of a board are run again, and a tiny board from its first publication on."""

import json
from pathlib import Path

import pytest

from spectrum_envs import SpectrumError
from spectrum_experiments import leaderboard
from spectrum_experiments.board import carrying, machine
from spectrum_experiments.publishing.boards import JOBS, planned_jobs, publish
from spectrum_experiments.publishing.recipes import Board, by_table, read_boards, recipes_of, survey
from spectrum_experiments.publishing.tables import BOARDS
from spectrum_experiments.scoring.results import PUBLISHED, published
from spectrum_experiments.tasks.presets import PRESETS, Preset

TINY = {
    "name": "tiny",
    "title": "Tiny",
    "seeds": 2,
    "budgets": [512],
    "tasks": {"spot-light": {}},
    "entrants": {"constant": {}},
    "page": "docs/tiny.md",
    "picture": "docs/tiny.png",
}
ONE_TASK = {"name": "benchmark", "seeds": 5, "budgets": [2**17], "tasks": {"spot-busy": {}}, "entrants": {"a2c": {}}}
A2C = "a2c at 2^17"


@pytest.fixture(autouse=True)
def nothing_changed(monkeypatch):
    monkeypatch.setattr(carrying, "CHANGED", {"agents": {}, "scenarios": {}})


@pytest.fixture
def enter(monkeypatch):
    def preset_of(fields):
        monkeypatch.setitem(PRESETS, fields["name"], preset := Preset.parse(fields))
        return preset

    return preset_of


@pytest.fixture
def surveyed(enter):
    """How a part of a published benchmark would be filled after these changes to its preset."""
    preset = enter(TINY | ONE_TASK)
    boards = {"benchmark": Board(published("benchmark"), recipes_of(preset, by_table(planned_jobs(preset)[1])))}

    def after(arguments=None, **changes):
        changed = enter(TINY | ONE_TASK | changes)
        jobs = planned_jobs(changed)[1]
        if arguments:
            jobs = [job.replace(scenario=job.scenario.replace(arguments=arguments)) for job in jobs]
        return survey(changed, by_table(jobs)["spot-busy"], boards)

    return after


def test_every_published_row_has_its_recipe_and_none_failed():
    for name, (results, recipes) in read_boards(PUBLISHED).items():
        rows = {task: {row.agent for row in table.rows} for task, table in results.scenarios.items()}
        assert rows == {task: set(made) for task, made in recipes.tasks.items()}
        assert (results.preset, results.failed, results.training_seeds) == (name, 0, tuple(range(PRESETS[name].seeds)))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {}),
        ({"entrants": {"a2c": {}, "sac": {}}}, {"sac at 2^17": "new"}),
        ({"entrants": {"a2c": {"options": {"gamma": 0.5}}}}, {A2C: "changed settings or seeds"}),
        ({"seeds": 4}, {A2C: "changed settings or seeds"}),
        ({"budgets": [2**17 + 1]}, {A2C: "changed budget"}),
        ({"entrants": {"renamed": {"learner": "a2c"}}}, {}),
    ],
)
def test_only_what_changed_is_run(surveyed, changes, expected):
    assert surveyed(**changes).to_run == expected


def test_other_arguments_change_the_whole_table(surveyed):
    found = surveyed(arguments={"primary_rate": 12})
    assert not found.carried and set(found.to_run.values()) == {"changed arguments"}


def test_a_row_is_run_again_if_its_code_changed_after_the_version_that_made_it(surveyed):
    carrying.CHANGED["agents"]["a2c"] = "0.1.0"
    kept = next(one.row for one in surveyed().carried if one.row.agent == A2C)
    assert kept.carried_from == "0.1.0" and kept.difference is not None
    carrying.CHANGED["agents"]["a2c"] = "0.1.1"
    assert surveyed().to_run == {A2C: "changed code"}


def test_no_row_keeps_its_difference_from_a_papers_algorithm_that_changed(surveyed):
    carrying.CHANGED["agents"]["threshold"] = "9.0"
    found = surveyed()
    assert list(found.to_run) == ["threshold"] and {one.row.difference for one in found.carried} == {None}


def test_another_board_lends_its_rows(surveyed):
    found = surveyed(name="tiny")
    assert not found.to_run and found.borrowed[A2C] == "benchmark"


@pytest.mark.parametrize(
    ("name", "changed", "message"),
    [
        ("quick", {}, "unknown board to publish 'quick'"),
        ("benchmark-1", {}, "benchmark-1 is closed"),
        ("full", {"pop": "0.1.0"}, "'pop'"),
        ("full", {"ppo": "next"}, "ppo = 'next', which is no version"),
        ("full", {"ppo": "99.0"}, "raise the version in pyproject.toml"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, name, changed, message):
    carrying.CHANGED["agents"] |= changed
    with pytest.raises(SpectrumError, match=message):
        publish(name, tmp_path, 1, print)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_tiny_board_is_published_and_then_kept_up_to_date(outside, enter, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in Path().rglob("*.*") if JOBS not in path.parents}

    def run(**options):
        notes = []
        publish("tiny", Path(), 1, notes.append, **options)
        return notes

    def rows():
        return {row.agent: row for row in read_boards(BOARDS)["tiny"].results.scenarios["spot-light"].rows}

    def interrupt(line):
        if line.startswith("[1/"):
            raise KeyboardInterrupt

    Path("README.md").write_text("<!-- make tables: ranking tiny -->\n\nAfter it.\n")
    enter(TINY)
    blank = files()
    assert "Run constant at 2^9 on spot-light: new" in run(dry_run=True)
    with pytest.raises(KeyboardInterrupt):
        publish("tiny", Path(), 1, interrupt)
    assert files() == blank
    assert any(line.startswith("Resuming: 1 of") for line in run())
    first, written, made_by = rows(), files(), machine.versions()["spectrum-gym"]
    assert "| `constant` |" in Path("README.md").read_text() and {Path("docs/tiny.md"), Path("docs/tiny.png")} < {
        *written
    }
    assert run() == [f"tiny: 0 of {len(first)} rows to run, in 0 jobs"] and files() == written

    monkeypatch.setattr(machine, "versions", lambda: {"spectrum-gym": "9.0.0"})
    entrants = {"constant": {}, "search": {"learner": "policy-search"}}
    enter(TINY | {"entrants": entrants | {"broken": {"learner": "constant", "options": {"nonsense": 1}}}})
    with pytest.raises(SpectrumError, match=r"nothing was published.*broken at 2\^9.* 3 of 5 jobs are saved"):
        run()
    assert files() == written

    enter(TINY | {"entrants": entrants})
    notes = run()
    assert notes[0] == "Run search at 2^9 on spot-light: new" and notes[3].startswith("Resuming: 3 of 3")
    assert {name: row.carried_from for name, row in rows().items()} == dict.fromkeys(first, made_by) | {
        "search at 2^9": ""
    }
    assert "| `search` |" in Path("README.md").read_text()

    # Row by row, the board is the one that a run of everything gives.
    stored, whole = json.loads((BOARDS / "tiny.json").read_text()), leaderboard("tiny", JOBS / "tiny", workers=1)
    assert (stored["command"], stored["benchmark"]) == (whole["command"], whole["benchmark"])
    for ours, theirs in zip(*(one["scenarios"]["spot-light"]["rows"] for one in (stored, whole)), strict=True):
        assert ours | {"carried_from": "", "losses": None} == theirs | {"losses": None}

    enter(TINY | {"ranked_by": "iqm"})
    assert run()[:2] == ["Drop search at 2^9 on spot-light", f"tiny: 0 of {len(first)} rows to run, in 0 jobs"]
    assert rows().keys() == first.keys() and read_boards(BOARDS)["tiny"].results.benchmark.ranked_by == "iqm"

    carrying.CHANGED["agents"]["threshold"] = "9.0.0"
    assert run()[0] == "Run threshold on spot-light: changed code"
    assert rows()["optimal"].difference == pytest.approx(first["optimal"].difference)

    stored = json.loads((BOARDS / "tiny.json").read_text())
    for row in stored["scenarios"]["spot-light"]["rows"]:
        row["seed_scores"] = [0.5] * len(row["seed_scores"])
    (BOARDS / "tiny.json").write_text(json.dumps(stored))
    enter(TINY | {"entrants": entrants})
    with pytest.raises(SpectrumError, match=r"threshold on spot-light scores .* 0.5000 was published: say in changed"):
        run()
