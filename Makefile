PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup test leaderboard

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[rl,cluster,dev]"
	touch $@

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

leaderboard: setup
	$(BIN)/spectrum-gym leaderboard --preset quick
