PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint docs benchmark

demo: .venv/has-plot
	$(BIN)/jplo sweep --method auto,lifted-unrefined,sparta --out runs/demo

test: .venv/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m "not slow"

test-all: test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jplo

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

benchmark: .venv/has-plot
	$(BIN)/python -m experiments.start_up
	$(BIN)/python -m experiments.benchmark
	$(BIN)/python -m experiments.large_problems

.venv/has-%: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jplo needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
