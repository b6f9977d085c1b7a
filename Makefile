# Each target sets up what it needs. Choose the interpreter with PYTHON=python3.12, and keep
# several side by side with VENV=.venv-3.12.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench paper

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

.PRECIOUS: $(VENV)/extra-%
$(VENV)/extra-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]"
	touch $@

demo: $(VENV)/extra-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/extra-test
	$(BIN)/python -m pytest -q $(PYTEST_ARGS)

lint: $(VENV)/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/extra-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -W --keep-going docs docs/_build/html

bench: $(VENV)/extra-bench
	$(BIN)/python examples/benchmarks/speed.py
	$(BIN)/python examples/benchmarks/scale.py
	$(BIN)/python examples/benchmarks/robustness.py

paper: $(VENV)/extra-examples
	$(BIN)/python examples/paper/reproduce.py $(if $(BODYFAT),--bodyfat "$(BODYFAT)")
