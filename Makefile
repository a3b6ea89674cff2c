# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-docs test-slow test-install lint figures benchmarks reference

run: $(VENV)/.base
	$(BIN)/rarejax estimate mm1k --capacity 100

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-docs: $(VENV)/.dev
	$(BIN)/pytest -q --doctest-modules rarejax tests/manual -m "not slow or manual"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -m "slow and not manual"
	$(BIN)/python -m experiments.coverage

test-install: $(VENV)/.dev
	PYTHON=$(BIN)/python bash tests/install.sh

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

figures: $(VENV)/.base
	$(BIN)/python -m experiments

benchmarks: $(VENV)/.dev
	$(BIN)/python -m experiments.benchmarks

reference: $(VENV)/.base
	$(BIN)/python docs/build_reference.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.base
