import json
from pathlib import Path

import pytest
from PIL import Image

from spectrum_envs import env_ids
from spectrum_envs.core.io.locks import sole_writer


def test_list_covers_every_env(run):
    scenarios = json.loads(run("list", "--json")[1])
    assert {about["env"] for about in scenarios.values()} == set(env_ids())
    assert {"optimal", "threshold", "static", "random", "idle"} == set(scenarios["spot-busy"]["baselines"])
    lines = {line.split()[0]: line.split()[1:] for line in run("list")[1].splitlines()}
    assert list(lines) == list(scenarios) and lines["hotspot-strict"][:4] == ["5", "Discrete(19)", "6", "1,"]


def test_list_filters_and_details(run):
    assert set(json.loads(run("list", "Tiered", "--json")[1])) >= {"tiered", "tiered-random", "tiered-hidden"}
    assert list(json.loads(run("list", "SpotPricing", "--preset", "quick", "--json")[1])) == [
        "spot-light",
        "spot-bursts",
    ]
    assert all(word in run("list", "spot-busy")[1] for word in ("primary_rate", "threshold", "q-learning"))


def test_the_version_is_the_cited_one(run):
    code, out, _ = run("--version")
    assert code == 0 and f"version: {out.split()[1]}\n" in (Path(__file__).parents[3] / "CITATION.cff").read_text()


def test_solve_takes_an_id_and_overrides(run):
    solution = json.loads(run("solve", "Spectrum/SpotPricing-v0", "--set", "primary_rate=12.5", "--json")[1])
    assert (solution["optimum"], solution["kind"]) == (pytest.approx(2.98443, abs=1e-5), "exact")
    assert solution["baselines"]["threshold"] == pytest.approx(2.78213, abs=1e-5)
    assert "optimum 2.9844" in run("solve", "spot-busy")[1]


def test_train_then_evaluate(run, cell):
    code, out, progress = run("train", cell, "--agent", "q-learning", "--steps", 10**6, "--out", "q", "--json")
    assert (code, len(json.loads(out)["curve"]), "100%" in progress) == (0, 16, True)
    found = json.loads(run("evaluate", cell, "--agent", "q", "--json")[1])
    assert abs(found["value"] - found["exact"]) < found["ci"][1] - found["ci"][0]
    assert found["score"] > 0.9 and found["feasible"] and "primary_blocking" in found["metrics"]
    assert json.loads(run("evaluate", cell, "--agent", "q", "--json")[1]) == found
    assert json.loads(run("evaluate", cell, "--agent", "q", "--seed", 1, "--json")[1])["value"] != found["value"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve spot-bsy", "did you mean 'spot-busy'"),
        ("solve spot-light --set channels=0", "channels=0 is not valid"),
        ("solve spot-light --set primary_rate=NaN", "primary_rate=nan"),
        ("solve spot-light --set chanels=3", "did you mean 'channels'"),
        ("solve spot-light --set channels", "write it as key=JSON"),
        ("solve spot-light --set demand={kind:1}", "is not JSON"),
        ("list spot-bsy", "did you mean 'spot-busy'"),
        ("leaderboard --preset benchmark --steps 1000", "--steps 131072"),
        ("solve absent.toml", "absent.toml is not a file"),
        ("evaluate spot-light --agent treshold", "did you mean 'threshold'"),
        ("evaluate spot-light --agent absent.zip", "does not exist"),
        ("evaluate spot-light --agent idle --seed -1", "seed=-1"),
        ("evaluate spot-light --agent idle --episodes 1", "episodes=1"),
        ("evaluate spot-light", "--agent"),
        ("leaderboard --preset quik", "did you mean 'quick'"),
        ("leaderboard --workers 0", "workers=0"),
        ("leaderboard --scenario spot-light --agent pmc", "pmc fits none"),
        ("leaderboard --scenario spot-light --agent absent.py:f", "absent.py is not a file"),
        ("render spot-light --agent idle --out film.mp4", "end --out with .gif"),
        ("reproduce spot-prcing", "did you mean 'spot-pricing'"),
        ("bench --only vectr", "did you mean 'vector'"),
    ],
)
def test_a_mistake_exits_2_with_one_line(run, cell, command, message):
    code, out, error = run(*command.split())
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error
    assert [file.name for file in Path().iterdir()] == [cell]


def test_render_writes_a_gif_and_keeps_an_old_one(run, cell):
    command = ("render", cell, "--agent", "optimal", "--out", "play.gif", "--steps", 12)
    assert run(*command)[0] == 0
    with Image.open("play.gif") as gif:
        assert (gif.format, gif.width) == ("GIF", 640)
        assert 4 < gif.n_frames <= 13
    assert "already exists" in run(*command)[2]


def test_reproduce_gives_verdicts_and_figures(run, cell):
    claims = json.loads(run("reproduce", "spot-pricing", "--json")[1])["papers"]["spot-pricing"]["claims"]
    assert {claim["printed"] for claim in claims if claim["verdict"] == "differs"} == {"25.6", "98.6", "3.8", "188.6"}
    assert "| 98.6 | 131.926 | differs |" in Path("reproductions/README.md").read_text()
    assert len(list(Path("reproductions").glob("*.png"))) == 3


def test_bench_rows_are_ratios_of_what_was_measured(run):
    rows = json.loads(run("bench", "--only", "rollout", "--repeats", 1, "--json")[1])["rows"]
    assert [row["figure"] for row in rows] == [rows[0]["theirs"] / rows[0]["ours"], rows[1]["ours"] / rows[1]["theirs"]]
    assert [row["met"] for row in rows] == [rows[0]["figure"] >= 50, rows[1]["figure"] <= 2]


@pytest.mark.parametrize(
    ("command", "line", "message"),
    [
        ("evaluate cell.toml --agent mine.py:act", "pickle.loads(b'')", "EOFError: Ran out of input"),
        ("render cell.toml --agent mine.py:act --out a.gif", "sys.exit(0)", "sys.exit(0) was called"),
        ("sweep cell.toml --over channels=[2] --agent mine.py:act", "raise BrokenPipeError(32, 'gone')", "BrokenPipe"),
        ("solve mine:market", "raise GeneratorExit", "GeneratorExit ("),
        ("list mine", "json.loads('')", "JSONDecodeError: Expecting value"),
        ("check mine:market", "sys.exit('no licence')", "sys.exit('no licence') was called"),
    ],
)
def test_any_error_in_a_users_code_exits_1_and_names_their_line(run, cell, outside, command, line, message):
    Path("mine.py").write_text(f"import json, pickle, sys\n{line}\n")
    code, out, error = run(*command.split())
    assert (code, out, "Traceback" in error) == (1, "", True)
    assert error.splitlines()[-1].startswith(f"error: {message}") and error.endswith(f"(mine.py, line 2: {line})\n")


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("leaderboard --preset baselines --scenario cell.toml --out busy", "results.json"),
        ("report --out busy", "results.json"),
        ("train cell.toml --agent q-learning --steps 100 --out busy", "agent.json"),
        ("sweep cell.toml --over channels=[2] --agent idle --out busy", "sweep.csv"),
        ("reproduce spot-pricing --out busy", "README.md"),
        ("render cell.toml --agent idle --out busy/play.gif", "play.gif"),
    ],
)
def test_an_output_that_another_run_is_writing_is_refused(run, cell, command, output):
    with sole_writer(Path("busy", output)):
        code, _, error = run(*command.split(), "--overwrite")
    assert code == 2 and f"another run is writing busy/{output}" in error
    assert not Path("busy").exists()
