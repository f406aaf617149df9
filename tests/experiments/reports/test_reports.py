import csv
import html
import io
import json
import os
import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

from spectrum_experiments.cli.terminal import show_results
from spectrum_experiments.reports.exports import as_latex, latex_text
from spectrum_experiments.reports.files import as_csv, as_markdown
from spectrum_experiments.reports.page import _calmed, as_page
from spectrum_experiments.scoring.results import Results, Row, published

NAME = "=1+1 | <b id=bold>*x*</b> [a](b) `c` $d$ _e_ &lt;"
PROBE = """<script>
addEventListener("load", () => {
  const table = document.querySelector("#table-1 table"), headings = [...table.querySelectorAll("th")];
  const column = name => {
    const heading = headings.find(one => one.textContent === name);
    heading.querySelector("button").click();
    return [...table.tBodies[0].rows].map(row => row.cells[heading.cellIndex].textContent);
  };
  document.body.textContent = JSON.stringify({
    up: column("value"), down: column("value"), agents: column("agent"), steps: column("steps"),
    title: document.querySelector("#table-1 h2").textContent, injected: !!document.getElementById("bold"),
    images: [...document.images].map(image => [image.alt, image.naturalWidth, image.src.slice(0, 5)]),
    fetched: performance.getEntriesByType("resource").length,
  });
});
</script>"""


@pytest.fixture(scope="module")
def results():
    """One published scenario, under a name full of markup, which its PPO shares."""
    data = published().to_json()
    ranking = data["scenarios"]["spot-light"]
    ranking["rows"] = [row | {"agent": NAME} if row["agent"] == "ppo" else row for row in ranking["rows"]]
    return Results.parse(data | {"scenarios": {NAME: ranking}, "command": "```\n" + NAME})


def test_csv_keeps_numbers_as_numbers_and_names_as_text(results):
    rows = list(csv.DictReader(io.StringIO(as_csv(results))))
    assert {row["scenario"] for row in rows} == {"'" + NAME}
    assert [float(row["score_ci_low"]) for row in rows] == [row.score_ci[0] for row in results.scenarios[NAME].rows]
    assert float(rows[-1]["difference"]) < 0


def test_markdown_keeps_names_as_text(results):
    rendered = MarkdownIt().enable("table").render(as_markdown(results))
    assert f"<td>{html.escape(NAME)}</td>" in rendered
    assert f"<h2>{html.escape(NAME)}</h2>" in rendered
    assert "<b " not in rendered


def test_latex_keeps_names_as_text(results):
    assert latex_text(r"a_b & 5% \input{x} ~^ [c] -- $#") == (
        r"a\_b \& 5\% \textbackslash{}input\{x\} \textasciitilde{}\textasciicircum{} {[}c{]} -{}- \$\#"
    )
    assert NAME not in as_latex(results) and as_latex(results).count(latex_text(NAME)) == 3


def test_at_80_columns_names_stay_whole_beside_the_score_that_ranks_and_the_steps(results, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_results(published().to_json())
    lines = capsys.readouterr().out.splitlines()
    assert all(len(line) <= 80 for line in lines if line.startswith(" "))
    for row in (row for ranking in published().scenarios.values() for row in ranking.rows if abs(row.standing) > 1e-4):
        words = {row.agent, f"{row.standing:.4f}"} | ({f"{row.steps:,}"} if row.steps else set())
        assert any(words <= set(line.split()) for line in lines), row.agent
    show_results(results.to_json())
    steps = next(row.steps for row in results.scenarios[NAME].rows if row.agent == NAME)
    assert any(NAME in line and f"{steps:,}" in line for line in capsys.readouterr().out.splitlines())


def test_only_a_curve_that_zigzags_is_averaged():
    steady = Row(agent="a", curve=[(step, 100.0 + step) for step in range(16)])
    assert _calmed(steady) == steady
    jumpy = steady.replace(curve=[(step, 4.0 * (step % 2)) for step in range(16)], curve_band=[(0, 4), (2, 6)] * 8)
    assert (_calmed(jumpy).curve, _calmed(jumpy).curve_band) == (((3, 2), (7, 2), (11, 2), (15, 2)), ((1, 5),) * 4)


def test_the_page_sorts_and_draws_in_a_browser(results, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    page = tmp_path / "index.html"
    page.write_text(as_page(results) + PROBE)
    quiet = "gpu quic background-networking component-update sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{feature}" for feature in quiet.split())]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout)[1]))
    assert seen["up"] == sorted(seen["up"], key=float) == seen["down"][::-1] != seen["down"]
    assert seen["steps"][0] and not seen["steps"][-1]
    assert (seen["title"], NAME in seen["agents"], seen["injected"], seen["fetched"]) == (NAME, True, False, 0)
    assert {f"{NAME} beside optimal", "Learning curves, lowest to highest seed", "Overall ranking"} <= {
        alt for alt, *_ in seen["images"]
    }
    assert all(width > 0 and scheme == "data:" for _, width, scheme in seen["images"])
