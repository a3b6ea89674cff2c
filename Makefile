# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PINS ?=
PYTHON313 ?= python3.13
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-long test-docs test-slow test-install test-version lint figures \
	benchmarks benchmarks-jax reference

run: $(VENV)/.base
	$(BIN)/rarejax estimate mm1k --capacity 100

test: $(VENV)/.dev
	$(PYTEST)

test-long: $(VENV)/.dev
	$(PYTEST) -m "long and not slow"

# What depends on the version of JAX or Python. It needs no dev extra, where gymnax holds JAX back.
test-version: $(VENV)/.base
	$(BIN)/pip install -q pytest pytest-xdist hypothesis $(PINS)
	$(PYTEST) tests/core tests/engine tests/methods tests/exploration tests/levels/test_margins.py

test-docs: $(VENV)/.dev
	$(PYTEST) --dist load --doctest-modules rarejax tests/manual -m "not slow or manual"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not manual"
	$(BIN)/python -m experiments.coverage
	$(BIN)/python -m experiments.hidden_routes
	$(BIN)/python -m experiments.benchmarks.networks coverage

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

benchmarks-jax:
	$(MAKE) VENV=.venv-oldest PINS="'jax<0.11'" .venv-oldest/.base
	$(MAKE) VENV=.venv-colab PYTHON=$(PYTHON313) PINS="-c .ci/colab.txt" .venv-colab/.base
	$(MAKE) VENV=.venv-newest PYTHON=$(PYTHON313) .venv-newest/.base
	.venv-oldest/bin/python -m experiments.benchmarks.versions .venv-oldest/bin/python \
		.venv-colab/bin/python .venv-newest/bin/python

reference: $(VENV)/.base
	$(BIN)/python docs/build_reference.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e . $(PINS)
	touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]" $(PINS)
	touch $@ $(VENV)/.base
