PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest

.PHONY: install run test test-slow test-lowest chaos change-gap power-cuts figures holds junk commits lint

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q ledger consensus app storage cli
	touch $@

run: install
	$(BIN)/ledger testnet

test: install
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-slow: install
	$(BIN)/pytest -q -m slow

test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/support/lowest_versions.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --editable '.[dev]'
	$(LOWEST)/bin/pip install --quiet --no-warn-conflicts --requirement $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pytest -q $(TESTS)

chaos: install
	$(BIN)/python -m tests.system.faults.chaos $(SEED:%=--seed %) $(DURATION:%=--duration %) $(NODES:%=--nodes %)
	$(BIN)/python -m tests.system.faults.changes $(SEED:%=--seed %) $(CHANGES:%=--changes %)

change-gap: install
	$(BIN)/python -m tests.system.epochs.gap

power-cuts: install
	$(BIN)/python -m tests.system.faults.power_cuts $(SEED:%=--seed %) $(CUTS:%=--cuts %)

figures: install
	$(BIN)/python -m tests.system.figures $(COMETBFT:%=--cometbft %) $(TABLE:%=--table %) $(ROUNDS:%=--rounds %)

holds: install
	$(BIN)/python -m tests.system.holds.benchmark $(ONLY:%=--only %)

junk: install
	$(BIN)/python -m tests.system.holds.junk

commits: install
	$(BIN)/python -m tests.system.holds.commits $(KEYS:%=--keys %)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
