import sys

import pytest

from spectrum_experiments import cli

CELL = """
env = "Spectrum/SpotPricing-v0"

[arguments]
channels = 4
primary_rate = 1.5
penalty = 20.0
price_levels = 11
"""


@pytest.fixture
def cell(tmp_path, monkeypatch):
    """A small scenario file, in a new working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "cell.toml").write_text(CELL)
    return "cell.toml"


@pytest.fixture
def run(monkeypatch, capsys):
    """Run the command line in this process, and return its exit code, stdout and stderr."""

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["spectrum-gym", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code or 0, *capsys.readouterr())

    return command
