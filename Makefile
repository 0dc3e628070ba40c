# Each target makes .venv first, with MPI from a wheel.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Compiling every module at installation is slow, so Python caches those that it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-thorough lint

run: .venv/local
	$(BIN)/mpiexec -n 2 $(BIN)/hpctrg run jobs/ising4d-corrected.yaml

test: .venv/dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadgroup $(ARGS)

test-thorough: .venv/dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m thorough $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/local .venv/dev: setup.cfg pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@
