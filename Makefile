PYTHON ?= python3
VENV ?= .venv
SEED_SHIFT ?= 0
BIN := $(VENV)/bin
KERNELS := $(shell grep -rlE '^@(kernel|subroutine|allocator)' projsel/ reference_models search --include='*.py')

.PHONY: demo test lint docs

demo: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/projsel demo

test: $(VENV)/.installed-dev $(VENV)/.kernels
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --seed-shift $(SEED_SHIFT)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev $(VENV)/.kernels
	rm -rf build/docs docs/generated
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -M html docs build/docs --fail-on-warning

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
