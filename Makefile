PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-downloads lint docs benchmarks experiments notebooks
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/examples.installed
	$(BIN)/python examples/softmax_regression.py $(ARGS)

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

test-downloads: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -m downloads $(ARGS)

docs: $(VENV)/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/mypy

benchmarks: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks $(or $(ARGS),all)

experiments: $(VENV)/examples.installed
	$(BIN)/python -m examples.paper $(or $(ARGS),configs/experiments/*.toml)

notebooks: $(VENV)/test.installed
	$(BIN)/jupyter execute --inplace examples/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
