PYTHON ?= python3
BIN = .venv/bin

# What `make test` runs. `.ci/run` gives the rest to other versions of Python.
QUICK := $(shell paste -sd' ' tests/quick.txt)

.PHONY: demo corpus test test-all lint

demo: .venv/with-plugin
	$(BIN)/python examples/demo.py

corpus: .venv/with-plugin
	$(BIN)/python -m pytest --cache-explain examples/transpiler

test: .venv/with-test .venv/with-test-remote
	$(BIN)/python -m pytest -n auto -k "$(QUICK)"

test-all: .venv/with-test .venv/with-test-remote
	$(BIN)/python -m pytest -n auto

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/with-plugin: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/with-%: .venv/with-plugin
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
