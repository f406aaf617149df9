"""Commands say what they read from a user's file."""

import json
from pathlib import Path

import pytest


@pytest.mark.parametrize("command", ["solve", "evaluate --agent idle --episodes 2"])
def test_each_file_is_announced_once_and_not_in_the_json(run, outside, command):
    Path("demand.csv").write_text("price,calls\n1,8\n10,0\n")
    Path("cells.csv").write_text("name,penalty\nMill,50\nZoo,60\n")
    files = ["--set", 'demand={"csv": "demand.csv"}', "--set", 'fleet={"csv": "cells.csv"}']
    code, out, error = run(*command.split(), "spot-light", *files, "--json")
    demand, cells = (line for line in error.splitlines() if ".csv" in line)
    assert code == 0 and json.loads(out) and "Read" not in out
    assert all(fact in demand for fact in ("demand.csv", "'calls'", "'price'", "1 to 10"))
    assert all(fact in cells for fact in ("cells.csv", "2 cells", "'penalty'"))
