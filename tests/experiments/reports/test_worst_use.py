"""A row shows the worst use of a limit, beside the limit of that same seed and cell."""

import csv
import io
import json
from pathlib import Path

import pytest

from spectrum_baselines.core.lookup import suite_for
from spectrum_experiments import report
from spectrum_experiments.cli.terminal import show_results
from spectrum_experiments.reports.files import as_csv, as_markdown
from spectrum_experiments.reports.listings import scenario_listing
from spectrum_experiments.reports.page import as_page
from spectrum_experiments.scoring.measurement import Measurement
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import Results, published
from spectrum_experiments.scoring.rows import make_row
from spectrum_experiments.tasks.scenario import resolve

FLEET = "hotspot-strict-fleet"


def seed(dropping, limit, exact=None):
    measurement = Measurement(
        **dict.fromkeys(("scores", "exact", "exact_score", "reference", "kind", "policy")),
        values=(1.0, 2.0),
        feasible=(exact or dropping) <= limit,
        metrics={"dropping": dropping, "blocking": 0.5},
        exact_metrics={"dropping": exact} if exact else {},
        limits={"dropping": limit, "blocking": 0.9},
    )
    return Outcome(measurement=measurement, informed=False, steps=1, training_seconds=0, seconds=0, curve=())


def table_of(*seeds):
    row = make_row("mine", seeds, suite_for(resolve("hotspot-strict").market))
    return published().scenarios[FLEET].model_copy(update={"rows": (row,)})


def shown(table):
    listing = scenario_listing("task", table)
    agent, limit = map(listing.header.index, ("agent", "tightest limit"))
    return {row[agent].text: row[limit].text for row in listing.rows}


def test_every_view_has_the_worst_seed_beside_its_own_limit(capsys, monkeypatch):
    table = table_of(seed(0.07, 0.08), seed(0.03, 0.02), seed(0.05, 0.04))
    (row,) = table.rows
    assert (row.worst_use, row.limits) == ({"dropping": 0.03, "blocking": 0.5}, {"dropping": 0.02, "blocking": 0.9})
    assert row.metrics["dropping"] == pytest.approx(0.05)
    results = published().model_copy(update={"version": 5, "scenarios": {FLEET: table}})
    monkeypatch.setenv("COLUMNS", "200")
    show_results(results.to_json())
    for text in (capsys.readouterr().out, as_markdown(results), as_page(results)):
        assert "dropping 0.03 / 0.02" in text
    (line,) = csv.DictReader(io.StringIO(as_csv(results)))
    assert [line[f"tightest_{part}"] for part in ("metric", "use", "limit")] == ["dropping", "0.03", "0.02"]


def test_a_breach_shows_where_the_sample_or_rounding_would_hide_it():
    assert shown(table_of(seed(0.049, 0.05, exact=0.05002))) == {"mine": "dropping 0.05002 / 0.05"}


def test_a_mean_from_an_earlier_version_is_not_passed_off_as_the_worst():
    fleet = published().scenarios[FLEET]
    one, several = fleet.row("optimal"), fleet.row("model-based").replace(worst_use=None)
    data = published().model_copy(update={"version": 4, "scenarios": {FLEET: fleet.replace(rows=[one, several])}})
    table = Results.parse(data.to_json()).scenarios[FLEET]
    assert table.row("optimal").worst_use == {name: one.metrics[name] for name in one.limits}
    assert shown(table)["model-based"] == "not recorded"
    assert shown(table.replace(arguments={}))["model-based"].endswith("(mean of seeds)")


def test_results_of_version_5_open_whole(tmp_path):
    sample = Path(__file__).parents[2] / "stored/results-5.json"
    assert report(sample, tmp_path) == json.loads(sample.read_text("utf-8"))
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    breaches = [float(line["tightest_use"]) > float(line["tightest_limit"]) + 1e-6 for line in lines]
    assert breaches == [line["feasible"] == "False" for line in lines] and any(breaches)
