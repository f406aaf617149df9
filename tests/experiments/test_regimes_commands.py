"""Every command on a market that moves."""

import json

import numpy as np
import pytest
from PIL import Image

from spectrum_agents import make_sb3_env
from spectrum_envs import SpectrumError
from spectrum_experiments import evaluate, explain, finite_model, leaderboard, render, sweep, train
from spectrum_experiments.cli.explain import show_explanation
from spectrum_experiments.tasks.scenario import resolve

FILE = """
env = "Spectrum/SpotPricing-v0"

[arguments]
channels = 4
primary_rate = 1.5
penalty = 5

[arguments.regimes]
trace = { csv = "loads.csv" }
scales = "primary_rate"
durations = 2
test = 0.25
"""


@pytest.fixture
def task(tmp_path):
    (tmp_path / "loads.csv").write_text("hour,load\n" + "".join(f"{hour},{1 + hour % 3}\n" for hour in range(8)))
    (tmp_path / "week.toml").write_text(FILE)
    return tmp_path / "week.toml"


@pytest.mark.slow
def test_a_trained_agent_and_its_board_outlive_the_file_of_loads(task, tmp_path):
    trained = train(task, "q-learning", out=tmp_path / "q", steps=20_000)
    leaderboard(scenarios=[task], agents=[tmp_path / "q"], out=tmp_path / "board", preset="baselines", workers=1)
    results = json.loads((tmp_path / "board/results.json").read_text())
    (ranking,) = results["scenarios"].values()
    assert ranking["arguments"]["regimes"]["trace"] == [1, 2, 3, 1, 2, 3, 1, 2]
    assert ranking["paper_agent"] == "threshold-averaged"
    (tmp_path / "loads.csv").unlink()
    found = evaluate("Spectrum/SpotPricing-v0", tmp_path / "q", arguments=ranking["arguments"], episodes=2)
    assert found["exact"] == pytest.approx(trained["curve"][-1][1])
    assert found["exact"] > 1


def test_commands_train_on_the_training_part_whatever_split_is_asked(task):
    assert resolve(task, {"regimes.split": "test"}).market == resolve(task).market
    assert resolve(task, {"regimes": {"context": "visible"}}).market.features


def test_an_agent_of_the_steady_market_is_scored_under_hidden_bursts(tmp_path):
    train("spot-light", "q-learning", out=tmp_path / "q", steps=20_000)
    found = evaluate("spot-bursts", tmp_path / "q", episodes=2)
    assert found["exact_score"] < 1
    assert not found["informed"]
    assert not found["notes"]
    dearer = {"levels": [{}, {"demand.max_price": 30}], "durations": 5}
    (note,) = evaluate("spot-light", tmp_path / "q", arguments={"regimes": dearer}, episodes=2)["notes"]
    assert "30.0" in note


def test_a_context_keeps_the_scale_that_an_agent_was_trained_on(tmp_path):
    def visible(*rates):
        levels = [{"primary_rate": rate} for rate in rates]
        return {"channels": 4, "regimes": {"levels": levels, "durations": 5, "context": "visible"}}

    train("spot-light", "q-learning", arguments=visible(0.5, 1, 4), out=tmp_path / "q", steps=100_000)
    rescaled = visible(0.5, 1)
    rescaled["regimes"]["ranges"] = {"primary_rate": [0.5, 4]}
    found = [evaluate("spot-light", tmp_path / "q", arguments=one, episodes=2) for one in (visible(0.5, 1), rescaled)]
    assert found[0]["exact"] == found[1]["exact"]
    with pytest.raises(SpectrumError, match=r"regimes\.ranges"):
        evaluate("spot-light", tmp_path / "q", arguments=visible(0.5, 9))


def test_a_sweep_reaches_into_the_regimes_and_refuses_what_every_level_sets():
    found = sweep(
        "spot-bursts", {"regimes.levels.1.primary_rate": [40 / 7, 17]}, ["threshold-averaged"], None, episodes=2
    )
    mild, strong = (row["exact_score"] for row in found["rows"])
    assert mild > 0.98
    assert strong < 0.6
    with pytest.raises(SpectrumError, match="every level"):
        sweep("spot-bursts", {"primary_rate": [4, 8]}, ["threshold"], None)


def test_render_and_explain_draw_and_print(task, tmp_path, capsys):
    render(task, "optimal", tmp_path / "play.gif", steps=30)
    assert Image.open(tmp_path / "play.gif").n_frames > 1
    found = explain(task, "threshold-averaged", out=tmp_path / "loss.png", episodes=2)
    show_explanation(found)
    printed = capsys.readouterr().out
    assert len(found["regimes"]) == 2
    assert all(regime["name"] in printed for regime in found["regimes"])
    assert np.asarray(Image.open(tmp_path / "loss.png")).std() > 0


def test_the_sb3_adapter_takes_regimes():
    pytest.importorskip("stable_baselines3")
    envs = make_sb3_env("Spectrum/spot-bursts-v0", n_envs=2, **{"regimes.context": "visible"})
    assert envs.reset().shape == (2, 2)


def test_what_needs_a_steady_market_says_so():
    with pytest.raises(SpectrumError, match="regimes"):
        finite_model("spot-bursts")
    with pytest.raises(SpectrumError, match="regimes"):
        evaluate("duopoly", "optimal", rival="threshold", arguments={"regimes": {"levels": [{}], "durations": 5}})
