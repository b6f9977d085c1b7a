# Each target sets up what it needs. Choose the interpreter with PYTHON=python3.12, and keep
# several side by side with VENV=.venv-3.12.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= auto
LONG_MARKS := simulation or brute_force or slow or example or sweep
# The tests' models are tiny, so optimising their C code costs more than it saves.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTENSOR_FLAGS=$${PYTENSOR_FLAGS:+$$PYTENSOR_FLAGS,}gcc__cxxflags=-O0 \
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal $(PYTEST_ARGS)

.PHONY: demo test test-long fits lint docs bench paper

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
	$(PYTEST) -m "not ($(LONG_MARKS))"

LONG ?= $(LONG_MARKS)
test-long: $(VENV)/extra-test
	$(PYTEST) -m "$(LONG)"

# Sample the stored fits that are missing. FITS='glm_*' also samples again those whose file stem
# matches. The tests hold the models, so they all run, in one process; PYTEST_ARGS narrows them.
fits: override WORKERS = 0
fits: $(VENV)/extra-test
	$(PYTEST) --fits='$(FITS)'

lint: $(VENV)/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/extra-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -W --keep-going docs docs/_build/html

bench: $(VENV)/extra-bench
	$(BIN)/python examples/benchmarks/speed.py
	$(BIN)/python examples/benchmarks/scale.py
	$(BIN)/python examples/benchmarks/robustness.py
	$(BIN)/python examples/benchmarks/real_data.py
	$(BIN)/python examples/benchmarks/real_errors.py
	$(BIN)/python examples/benchmarks/robust_glm.py
	$(BIN)/python examples/benchmarks/error_kinds.py
	$(BIN)/python examples/benchmarks/refit.py
	$(BIN)/python examples/benchmarks/any_model.py
	$(BIN)/python examples/benchmarks/sensitivity.py
	$(BIN)/python examples/benchmarks/nonlinear.py

paper: $(VENV)/extra-examples
	$(BIN)/python examples/paper/reproduce.py $(if $(BODYFAT),--bodyfat "$(BODYFAT)")
