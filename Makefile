PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(shell grep -rl '^@kernel' projsel/ reference_models search --include='*.py')

.PHONY: demo test lint examples docs

demo: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/projsel demo

test: $(VENV)/.installed-dev $(VENV)/.kernels
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.installed-dev $(VENV)/.kernels
	$(BIN)/python examples/run_notebooks.py

docs: $(VENV)/.installed-dev
	$(BIN)/python docs/build_api.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	@touch $@ $(VENV)/.installed

# numba's cache misses a change to a kernel that another file calls.
$(VENV)/.kernels: $(KERNELS) | $(BIN)/python
	@find projsel reference_models search -name '*.nb[ic]' -delete
	@touch $@
