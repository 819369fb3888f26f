# Every target does its own set-up, into .venv. `make run ARGS="seed=1"` passes overrides on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: run test lint plants paper bench kills pendulum workers costs loops tuning episodes truth networks research gpu

run: $(VENV)/core.installed
	$(BIN)/azopg $(ARGS)

test: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

plants: $(VENV)/dev.installed
	$(BIN)/python -m experiments.plants "folder='$(PLANTS)'" $(ARGS)

workers costs research: $(VENV)/dev.installed
	$(BIN)/python -m experiments.$@ "folder='$(PLANTS)'" $(ARGS)

tuning: $(VENV)/dev.installed
	$(BIN)/python -m experiments.tuning "folder='$(TASKS)'" $(ARGS)

paper: $(VENV)/core.installed
	for name in convergence stragglers speedup threads; do $(BIN)/azopg -m +experiment=$$name || exit; done
	$(BIN)/python -m experiments.limits $(ARGS)
	$(BIN)/python -m experiments.theory $(ARGS)

kills: $(VENV)/dev.installed
	$(BIN)/python -m experiments.kills $(ARGS)
	$(BIN)/python -m experiments.kills_simulator $(ARGS)
	$(BIN)/python -m experiments.kills_study

bench episodes loops pendulum truth: $(VENV)/dev.installed
	$(BIN)/python -m experiments.$@ $(ARGS)

networks: $(VENV)/dev.installed
	$(BIN)/python -m pip install --quiet --editable ".[networks]"
	$(BIN)/python -m experiments.networks $(ARGS)

gpu: $(VENV)/core.installed
	$(BIN)/python -m pip install --quiet --editable ".[cuda]"
	$(BIN)/python -m experiments.gpu $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/core.installed
