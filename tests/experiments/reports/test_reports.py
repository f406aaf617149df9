import csv
import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt

from spectrum_experiments.cli.terminal import show_results
from spectrum_experiments.reports import latex
from spectrum_experiments.reports.colours import NEUTRAL, agent_colours
from spectrum_experiments.reports.exports import as_latex
from spectrum_experiments.reports.files import as_csv, as_markdown
from spectrum_experiments.reports.markets import market_listing
from spectrum_experiments.reports.overview import overview
from spectrum_experiments.reports.page import as_page
from spectrum_experiments.reports.plots import wrapped
from spectrum_experiments.reports.task_figures import task_figures
from spectrum_experiments.scoring.results import Results, published
from spectrum_experiments.tasks.presets import PRESETS

NAME = "=1+1 | <b id=bold>*x*</b> [a](b) `c` $d$ _e_ &lt;"
PROBE = """<script>
addEventListener("load", () => {
  const table = document.querySelector("#table-1 table"), headings = [...table.querySelectorAll("th")];
  const column = name => {
    const heading = headings.find(one => one.textContent === name);
    heading.querySelector("button").click();
    return [...table.tBodies[0].rows].map(row => row.cells[heading.cellIndex].textContent);
  };
  const all = selector => [...document.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    up: column("value"), down: column("value"), agents: column("agent"), steps: column("steps"),
    title: document.querySelector("#table-1 h2").textContent, injected: !!document.getElementById("bold"),
    images: [...document.images].map(image => [image.alt, image.naturalWidth, image.src.slice(0, 5)]),
    clipped: all(".scroll").filter(box => box.scrollWidth > box.clientWidth).length,
    own: all("#table-1 tr.own .name").map(name => name.textContent),
    first: all(".markets th, .heat th").filter(one => one.cellIndex === 1).map(one => one.textContent),
    fetched: performance.getEntriesByType("resource").length,
  });
});
</script>"""


@pytest.fixture(scope="module")
def results():
    """One published scenario, under a name full of markup, which its PPO shares as if it were the user's."""
    data = published().model_copy(update={"version": 3}).to_json()
    ranking = data["scenarios"]["spot-light"]
    own = {"agent": NAME, "score_curve": [(10, -3.0), (20, 0.9)], "score_curve_band": [(-4, -2), (0.8, 1)]}
    # Without loss maps, as in results of version 2, the page draws the policies.
    ranking["rows"] = [row | {"losses": None} | (own if row["agent"] == "ppo" else {}) for row in ranking["rows"]]
    scenarios = {NAME: ranking, "hotspot-strict": data["scenarios"]["hotspot-strict"]}
    mine = next(row for row in scenarios["hotspot-strict"]["rows"] if row["agent"] == "q-learning")
    scenarios["hotspot-strict"]["rows"].append(mine | {"agent": NAME})
    return Results.parse(data | {"scenarios": scenarios, "command": "```\n" + NAME, "entered": [NAME]})


def test_csv_keeps_numbers_as_numbers_and_names_as_text(results):
    rows = [row for row in csv.DictReader(io.StringIO(as_csv(results))) if row["scenario"] != "hotspot-strict"]
    assert {row["scenario"] for row in rows} == {"'" + NAME}
    assert [float(row["score_ci_low"]) for row in rows] == [row.score_ci[0] for row in results.scenarios[NAME].rows]
    assert float(rows[-1]["difference"]) < 0


def test_markdown_keeps_names_as_text(results):
    rendered = MarkdownIt().enable("table").render(as_markdown(results))
    assert f"<td>{html.escape(NAME)}</td>" in rendered
    assert f"<h2>{html.escape(NAME)}</h2>" in rendered
    assert "<b " not in rendered


def test_latex_keeps_names_as_text(results):
    assert latex.text(r"a_b & 5% \input{x} ~^ [c] -- $#") == (
        r"a\_b \& 5\% \textbackslash{}input\{x\} \textasciitilde{}\textasciicircum{} {[}c{]} -{}- \$\#"
    )
    # It heads a column and a row of the scores by task, is ranked, and is some agents' worst task.
    worst = sum(one.worst_task == NAME for one in overview(results).summaries[0].contenders)
    assert NAME not in as_latex(results) and as_latex(results).count(latex.text(NAME)) == 3 + worst
    assert latex.text("λ-Ωe\u0301²ﬁ中\x01") == (
        r"\ensuremath{\lambda}-\ensuremath{\Omega}\'{e}\textsuperscript{2}\textless{}U+FB01\textgreater{}"
        r"\textless{}U+4E2D\textgreater{}\textless{}U+0001\textgreater{}"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdfLaTeX is not installed")
def test_pdflatex_sets_any_name(results, tmp_path):
    characters = " ".join(map(chr, [*range(0x400), *range(0x2000, 0x2300), 0x4E2D, 0x1F600]))
    body = as_latex(results) + latex.text(characters)
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "ascii")
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL, text=True, timeout=120)
    assert done.returncode == 0, done.stdout[-500:]


def test_at_80_columns_names_stay_whole_beside_the_score_that_ranks_and_the_steps(results, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_results(published().to_json(), details=True)
    lines = capsys.readouterr().out.partition("Scoring seed")[0].splitlines()
    assert all(len(line) <= 80 for line in lines if line.startswith(" "))
    for row in (row for ranking in published().scenarios.values() for row in ranking.rows if abs(row.standing) > 1e-4):
        words = {row.agent, f"{row.standing:.4f}"} | ({f"{row.steps:,}"} if row.steps else set())
        assert any(words <= set(line.split()) for line in lines), row.agent
    show_results(results.to_json())
    steps = next(row.steps for row in results.scenarios[NAME].rows if row.agent == NAME)
    assert any(NAME in line and f"{steps:,}" in line for line in capsys.readouterr().out.splitlines())


@pytest.fixture(scope="module")
def quick():
    """The published rows of the quick preset's scenarios, with the deep learners that it plays there."""
    tables = {}
    for name, task in PRESETS["quick"].tasks.items():
        table, played = published().scenarios[name], {*PRESETS["quick"].floor, *task.own_steps}
        tables[name] = table.replace(rows=[row for row in table.rows if row.agent in played or not row.steps])
    return published().model_copy(update={"scenarios": tables, "notes": ()})


def test_the_quick_board_prints_one_table_that_fits_80_columns(quick, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_results(quick.to_json())
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 28 and max(map(len, lines)) <= 80
    listing = market_listing(quick)
    assert listing.header == ["task", "paper's algorithm", "fit-and-solve", "Q-learning", "deep RL", "constant"]
    assert [row[0].text for row in listing.rows] == list(quick.scenarios)
    rows = {row.agent: row for row in quick.scenarios["spot-bursts"].rows}
    agents = ("threshold-averaged", "fit-and-solve", "q-learning", "ppo-memory", "constant")
    means = [np.clip(rows[name].seed_scores, 0, 1).mean() for name in agents]
    assert [entry.order for entry in listing.rows[-1][1:]] == pytest.approx(means)


def test_a_board_ranks_by_the_mean_with_deep_rl_and_shows_the_scores_by_task_once(quick):
    field = {one.name: one for one in overview(quick).summaries[0].contenders}
    listing = market_listing(quick)
    deep = [row[listing.header.index("deep RL")].order for row in listing.rows]
    assert {"ppo", "maskable-ppo"} <= set(field["deep RL"].rows)
    assert (field["deep RL"].mean, field["deep RL"].worst_score) == pytest.approx((np.mean(deep), min(deep)))
    ranked = [one.mean for one in field.values() if one.rank]
    assert len(ranked) == 3 and ranked == sorted(ranked, reverse=True)
    bare = {
        name: table.replace(
            rows=[
                row.replace(losses=None, score_curve=(), curve=(), regret_curve=(), policy=None) for row in table.rows
            ]
        )
        for name, table in quick.scenarios.items()
    }
    before_tables = as_page(quick.model_copy(update={"scenarios": bare})).partition('<h2 id="tables">')[0]
    assert before_tables.count(">admission-bursts</a>") == 1


def test_an_infeasible_or_failed_agent_has_no_score_by_task(results):
    ranking = results.scenarios["hotspot-strict"]
    changes = {"q-learning": {"seed_feasible": [False] * 5}, "constant": {"error": "it raised"}}
    rows = [row.replace(**changes.get(row.agent, {})) for row in ranking.rows]
    listing = market_listing(results.replace(scenarios={"one": ranking.replace(rows=rows)}))
    texts = dict(zip(listing.header, (entry.text for entry in listing.rows[0]), strict=True))
    assert (texts["Q-learning"], texts["constant"]) == ("0.00 (0/5)", "failed")


def test_the_benchmark_prints_its_task_tables_only_on_request(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")  # A narrower terminal splits the tables.
    data = published("benchmark").to_json()
    show_results(data)
    short = capsys.readouterr().out
    assert short.count("--preset benchmark-2") == 1
    show_results(data, details=True)
    assert len(short.splitlines()) < 110 and "Scores by task" in short and "beats next" in short
    assert "vs threshold" in capsys.readouterr().out and "vs threshold" not in short


def test_at_80_columns_version_2_ends_on_each_entrants_worst_task(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_results(published("benchmark-2").to_json())
    field = published("benchmark-2").benchmark.summaries[-1].contenders
    lines = capsys.readouterr().out.splitlines()[-len(field) - 5 :]
    assert max(map(len, lines)) <= 80
    for one in field:
        half = f"±{(one.mean_ci[1] - one.mean_ci[0]) / 2:.3f}"
        assert any({*one.name.split(), f"{one.mean:.3f}", half, one.worst_task} <= set(line.split()) for line in lines)


def test_curves_are_in_score_units_and_an_agent_keeps_its_colour(results):
    colours, ranking = agent_colours(results), results.scenarios[NAME]
    assert len(set(colours.values())) == len(colours) and NEUTRAL not in colours.values()
    figures = [figure for one in results.scenarios.values() for figure in task_figures(one, colours, [NAME])]
    assert {figure.styles[NAME][0] for figure in figures if NAME in figure.lines} == {colours[NAME]}
    assert (figures[0].title, figures[0].lines[NAME], list(figures[0].bands)) == (
        "Learning curves",
        ([10, 20], [-0.2, 0.9]),
        [NAME],
    )
    # Results of an earlier version have only the reward in training.
    rows = {row.agent: row for row in ranking.rows}
    halfway = (ranking.reference + rows["idle"].exact) / 2
    old = ranking.replace(rows=[rows["idle"], rows[NAME].replace(score_curve=[], curve=[(1, halfway), (2, halfway)])])
    (figure,) = task_figures(old, colours, [])
    assert "training" in figure.title and figure.lines[NAME][1] == pytest.approx([0.5, 0.5])


def test_a_long_label_keeps_its_ends():
    lines = wrapped("runs/" + "x" * 200 + "/mine.zip", 26).splitlines()
    assert len(lines) == 3 and lines[0].startswith("runs/") and "".join(lines).endswith("/mine.zip")


def test_the_page_sorts_and_draws_in_a_browser(results, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    page = tmp_path / "index.html"
    page.write_text(as_page(results) + PROBE)
    quiet = "gpu quic background-networking component-update sync"
    flags = [
        "--headless",
        "--no-first-run",
        "--window-size=1300,900",
        *(f"--disable-{feature}" for feature in quiet.split()),
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout)[1]))
    assert seen["up"] == sorted(seen["up"], key=float) == seen["down"][::-1] != seen["down"]
    assert seen["steps"][0] and not seen["steps"][-1]
    assert (seen["title"], NAME in seen["agents"], seen["injected"], seen["fetched"]) == (NAME, True, False, 0)
    titles = {f"{NAME} beside optimal", "Where model-based loses", "Learning curves", "Performance profiles"}
    assert titles <= {alt for alt, *_ in seen["images"]}
    assert (seen["clipped"], seen["own"], set(seen["first"])) == (0, [NAME], {NAME})
    assert all(width > 0 and scheme == "data:" for _, width, scheme in seen["images"])
