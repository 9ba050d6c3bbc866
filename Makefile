PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test test-slow chaos lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q ledger consensus app storage cli
	touch $@

run: install
	$(BIN)/ledger testnet

test: install
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-slow: install
	$(BIN)/pytest -q -m slow

chaos: install
	$(BIN)/python -m tests.system.faults.chaos $(SEED:%=--seed %) $(DURATION:%=--duration %) $(NODES:%=--nodes %)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
