PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
MERMAID := 12.4.1

.PHONY: install run test test-slow test-lowest chaos change-gap power-cuts figures holds junk commits docs lint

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
	$(BIN)/python -m tests.system.byzantine.suite $(SEED:%=--seed %)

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

# The site has the repository's layout, and the source files that pages link to, so links work in both.
docs: install
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[docs]'
	rm -rf build/pages && mkdir -p build/pages
	tar -cf - *.md LICENSE docs $$(grep -oh '](\.\./[^)#]*' docs/*.md | cut -c6- | sort -u) | tar -xf - -C build/pages
	tar -xzf build/$$(npm pack --silent --pack-destination build mermaid@$(MERMAID)) \
		-C build/pages --strip-components 2 package/dist/mermaid.min.js
	$(BIN)/zensical build --clean --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
