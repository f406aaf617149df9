"""The manual's generated tables, and the stored figures behind them."""

import json
import shutil
from pathlib import Path

import pytest

from spectrum_envs import SpectrumError
from spectrum_experiments.publishing import speed
from spectrum_experiments.publishing.tables import BOARDS, stale_pages, write_tables
from spectrum_experiments.reports.files import as_json
from spectrum_experiments.scoring.results import PUBLISHED, published, published_names

ROOT = Path(__file__).parents[3]


@pytest.fixture
def checkout(tmp_path):
    for folder in (BOARDS, "docs"):
        (tmp_path / folder).mkdir(parents=True)
    for file in (BOARDS / "benchmark.json", speed.SPEED, "docs/speed.md"):
        shutil.copy(ROOT / file, tmp_path / file)
    return tmp_path


def table_of(checkout, request):
    (checkout / "page.md").write_text(f"Before.\n\n<!-- make tables: {request} -->\nOld\ntable\n\nAfter.\n")
    write_tables(checkout, print)
    before, block, after = (checkout / "page.md").read_text().split("\n\n")
    assert (before, after) == ("Before.", "After.\n") and not stale_pages(checkout)
    return [line.strip("| ").split(" | ") for line in block.splitlines()[3:]]


def test_the_manual_shows_the_stored_figures():
    assert list(stale_pages(ROOT)) == [], "run `make tables`"


@pytest.mark.parametrize("name", published_names())
def test_published_results_are_as_the_writer_leaves_them_with_a_row_a_line(name):
    text = (PUBLISHED / f"{name}.json").read_text("utf-8")
    assert text == as_json(published(name))
    lines = {line.strip(" ,") for line in text.splitlines()}
    for table in json.loads(text)["scenarios"].values():
        assert {json.dumps(row, ensure_ascii=False) for row in table["rows"]} <= lines


def test_a_ranking_has_each_contenders_score_rank_and_feasible_share_at_each_budget(checkout):
    small, large = published("benchmark").benchmark.summaries
    rows = {row[0]: row[1:] for row in table_of(checkout, "ranking benchmark")}
    assert len(rows) == len(small.contenders) and rows["`a2c`"][0] == "not run"
    for summary, (score, ranks, feasible) in zip((large, small), (rows["`ppo`"][:3], rows["`ppo`"][3:]), strict=True):
        (ppo,) = (one for one in summary.contenders if one.name == "ppo")
        best, _, worst = ranks.partition("-")
        assert score.startswith(f"{ppo.iqm:.3f}") and int(best) <= ppo.rank <= int(worst or best)
        assert feasible == f"{100 * (70 - ppo.lost_runs) // 70}%"


@pytest.mark.parametrize("asked", ["rankin benchmark", "ranking quick", "speed vectr"])
def test_a_mistaken_request_names_its_page(checkout, asked):
    with pytest.raises(SpectrumError, match=r"page\.md: unknown .*'(rankin|quick|vectr)'"):
        table_of(checkout, asked)


@pytest.mark.slow
def test_a_group_is_measured_again_and_the_others_keep_their_figures_and_machine(checkout, monkeypatch):
    monkeypatch.setattr("spectrum_experiments.board.machine.hardware", lambda: "an abacus")
    before = json.loads((checkout / speed.SPEED).read_text("utf-8"))
    with pytest.raises(SpectrumError, match="did you mean 'vector'"):
        speed.measure(checkout, ["rollout", "vectr"], 1, print)
    speed.measure(checkout, ["rollout"], 1, print)
    after = json.loads((checkout / speed.SPEED).read_text("utf-8"))
    assert [group for group in after if after[group] != before[group]] == ["rollout"]
    shown = [float(row[-1].rstrip("x").replace(",", "")) for row in table_of(checkout, "speed rollout")]
    assert shown == pytest.approx([row["figure"] for row in after["rollout"]["rows"]], rel=0.01)
    assert ["rollout", "an abacus"] in [row[:2] for row in table_of(checkout, "speed-machines")]
