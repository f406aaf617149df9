"""Each section of docs/other-libraries.md, in a new process, as a reader would run it."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

SCORE = r"^score -?\d"
PRINTS = {
    "Our recipe": SCORE,
    "stable-baselines3": SCORE,
    "RL Zoo": r"score\W+\d",
    "TorchRL": SCORE,
    "Tianshou": SCORE,
    "JAX and d3rlpy": SCORE,
    "Minari": SCORE,
}


def test_every_section_is_run():
    page = Path(__file__).parents[2] / "docs/other-libraries.md"
    assert re.findall(r"^## (.*)", page.read_text(), re.MULTILINE) == list(PRINTS)


@pytest.mark.parametrize("title", PRINTS)
def test_the_section_runs(section, title):
    printed = ""
    for language, block in section(title):
        if language == "python":
            Path("example.py").write_text(block)
        for line in ["python example.py"] if language == "python" else block.splitlines():
            program, *words = shlex.split(line)
            command = [Path(sys.executable).with_name(program), *words]
            done = subprocess.run(command, capture_output=True, text=True, timeout=900)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
    assert re.search(PRINTS[title], printed, re.MULTILINE), printed
