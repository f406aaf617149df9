"""A name is drawn as it is written, in every picture."""

import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest
from PIL import Image

from spectrum_envs import SpectrumError
from spectrum_experiments import explain, leaderboard, render, sweep
from spectrum_experiments.reports.charts import draw_ranking
from spectrum_experiments.reports.files import FILES, write_reports
from spectrum_experiments.reports.overview import overview
from spectrum_experiments.reports.plots import Figure, draw
from spectrum_experiments.scoring.results import Results, published

NAME = "_cap_$5_to_$7"


@pytest.fixture(autouse=True)
def settings_for_papers():
    with matplotlib.rc_context({"text.usetex": True, "axes.formatter.use_mathtext": True}):
        yield


def texts(svg):
    return ["".join(one.itertext()) for one in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize(
    ("name", "drawn"),
    [(NAME, NAME), (r"\$ \nope{", r"\$ \nope{"), ("a\x01<b>", r"a\x01<b>"), ("caf\udce9", r"caf\udce9")],
)
def test_a_title_and_a_legend_keep_a_name(name, drawn, small):
    figure = Figure("one", name, "x", "y", {name: ([0, 1], [0, 1])}, legend_below=small)
    found = texts(draw(figure, "svg", small))
    assert found.count(drawn) == 2 and "1.0" in found


@pytest.mark.parametrize("with_losses", [False, True])
def test_every_picture_of_a_board_keeps_a_learners_name(tmp_path, with_losses):
    data = published().model_copy(update={"scenarios": {"spot-light": published().scenarios["spot-light"]}}).to_json()
    rows = data["scenarios"]["spot-light"]["rows"]
    losses = next(row["losses"] for row in rows if row["losses"]) if with_losses else None
    for row in rows:
        row.update({"agent": NAME, "losses": losses} if row["agent"] == "ppo" else {"losses": None})
    write_reports(Results.parse(data | {"entered": [NAME]}), tmp_path).finish({})
    assert {path.name for path in tmp_path.iterdir()} == set(FILES)
    page = (tmp_path / "index.html").read_text("utf-8")
    pictures = dict(re.findall(r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)"', page))
    found = overview(Results.parse(data))
    assert NAME in texts(draw_ranking(found, found.summaries, {}, [NAME], "svg"))
    own = f"Where {NAME} loses" if with_losses else f"{NAME} beside optimal"
    for title in ("Performance profiles", "Learning curves", own):
        assert any(NAME in text for text in texts(base64.b64decode(pictures[title]))), title


@pytest.mark.parametrize(("holding", "by_state"), [("exponential", True), ("deterministic", False)])
def test_an_explanation_keeps_the_names_of_its_agent_and_task(cell, holding, by_state):
    calls = []

    def agent(observation):
        calls.append(None)
        return 5 + len(calls) % 2

    agent.__name__ = NAME
    Path(cell).rename(f"{NAME}.toml")
    result = explain(f"{NAME}.toml", agent, arguments={"holding": holding}, episodes=2, out="why.svg")
    assert bool(result["method"]) == by_state
    assert f"{NAME} on {NAME}" in texts(Path("why.svg").read_bytes())


def test_a_sweep_and_a_frame_are_drawn_under_any_name(cell):
    Path(cell).rename(f"{NAME}.toml")
    sweep(f"{NAME}.toml", {"penalty": [5]}, {NAME: "static", "caf\udce9": "idle"}, "sweep.png", episodes=2)
    render(f"{NAME}.toml", "static", "frame.png", steps=1)
    assert {Image.open(file).format for file in ("sweep.png", "frame.png")} == {"PNG"}


def test_a_name_that_results_cannot_hold_is_refused_before_any_training(cell):
    with pytest.raises(SpectrumError, match=r"caf\\udce9.*rename it"):
        leaderboard("baselines", scenarios=[cell], learners={"caf\udce9": "constant"})
    assert not Path("results").exists()
