"""Every paper's reproduction runs, and comes to the verdicts that the manual shows."""

import re
from pathlib import Path

import pytest

from spectrum_experiments import reproduce
from spectrum_experiments.api.reproduce import papers

PUBLISHED = Path(__file__).parents[2] / "docs/reproductions"


def section(folder, paper):
    return (folder / "README.md").read_text().split(f"\n## {paper}\n")[1].split("\n## ")[0]


def verdicts(text):
    return re.findall(r"^\| (.*?) \|.*\| (agrees|differs|not printed) \|", text, re.MULTILINE)


def test_every_published_difference_has_a_note():
    notes = re.findall(r"\| differs \| (.*)\|$", (PUBLISHED / "README.md").read_text(), re.MULTILINE)
    assert len(notes) > 20 and all(note.strip() for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize("paper", papers())
def test_the_published_verdicts_and_figures_come_out_again(paper, tmp_path):
    found = reproduce(paper, tmp_path)["papers"][paper]
    published = verdicts(section(PUBLISHED, paper))
    assert verdicts(section(tmp_path, paper)) == published
    assert len(published) == len(found["claims"]) > 0
    assert {file.name for file in tmp_path.glob("*.png")} == {file.name for file in PUBLISHED.glob(f"{paper}-*.png")}
