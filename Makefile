PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
INTEROP := .venv-interop

# Those two venvs are installed without bytecode, and torch takes long to import until it has some.
lowest interop: export PYTHONDONTWRITEBYTECODE :=

# On a busy machine, torch's threads spend minutes waiting for each other.
test slow lowest interop: export OMP_NUM_THREADS := 1

.PHONY: setup browser test slow wheel lowest interop docs reference leaderboard publish speed tables

setup: .venv/installed

# macOS ships a python3 that is too old, and a venv made with it would fail every later attempt too.
NEW_ENOUGH = $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"spectrum-gym needs Python 3.11 or later, and $(PYTHON) is %d.%d: install a newer one and name it, as in \
	`make setup PYTHON=python3.13`" % sys.version_info[:2] or 0)'

.venv/installed: pyproject.toml constraints.txt
	@test -x $(BIN)/python || $(NEW_ENOUGH)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[rl,multi,cluster,dev]"
	touch $@

# What the site, the notebook and the examples need. `make test` does without it.
.venv/manual: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[manual]"
	touch $@

# The report page is tested in Chromium. Outside CI, that test is skipped where there is none.
browser:
	@command -v chromium || command -v chromium-browser || command -v google-chrome || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get; then apt-get update -qq && apt-get install -y -qq chromium; fi

test: setup browser
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

slow: .venv/manual
	$(BIN)/pytest -q -n 2 -m slow

wheel: setup
	$(BIN)/python .ci/check_wheel.py

lowest:
	@$(NEW_ENOUGH)
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --requirement $(LOWEST)/requirements.txt .
	$(LOWEST)/bin/python .ci/check_lowest.py

# Other RL libraries are heavy and hold some packages back, so they have a venv of their own.
$(INTEROP)/installed: pyproject.toml constraints.txt tests/interop/constraints.txt tests/interop/requirements.txt
	@test -x $(INTEROP)/bin/pip || $(NEW_ENOUGH)
	test -x $(INTEROP)/bin/pip || $(PYTHON) -m venv $(INTEROP)
	awk -F== '!seen[tolower($$1)]++' tests/interop/constraints.txt constraints.txt > $(INTEROP)/constraints.txt
	$(INTEROP)/bin/python -m pip install --quiet --no-compile --constraint $(INTEROP)/constraints.txt \
		--requirement tests/interop/requirements.txt --editable ".[rl,multi]"
	touch $@

interop: $(INTEROP)/installed
	$(INTEROP)/bin/pytest -q tests/interop

# Every warning is an error, so a broken link or a page that the README does not list stops the build.
docs: .venv/manual
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . site

reference: setup
	$(BIN)/python docs/site/reference.py

leaderboard: setup
	$(BIN)/spectrum-gym leaderboard --preset quick $(FLAGS)

publish: setup
	$(BIN)/python -m spectrum_experiments.publishing board $(BOARD) $(FLAGS)

speed: setup
	$(BIN)/python -m spectrum_experiments.publishing speed $(ONLY) $(FLAGS)

tables: setup
	$(BIN)/python -m spectrum_experiments.publishing tables
