PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run a process on each core, so BLAS must not take the cores too.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadfile

.PHONY: demo test test-slow test-full-cross test-oldest lint docs bench

demo: $(VENV)/.data
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST)

test-slow: $(VENV)/.test
	$(PYTEST) --dist load -m slow -rP

test-full-cross: $(VENV)/.test
	$(PYTEST) --dist load -m full_cross

test-oldest: .venv-oldest/.ready
	$(subst $(BIN),.venv-oldest/bin,$(PYTEST))

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.test .venv-peers/.ready .venv-biogeme/.ready .venv-torchdcm/.ready .venv-lcl/.ready
	$(BIN)/python -m benchmarks.compare
	$(BIN)/python -m benchmarks.integration
	$(BIN)/python -m benchmarks.starts
	$(BIN)/python -m benchmarks.paths
	$(BIN)/python -m benchmarks.nonlinear
	$(BIN)/python -m benchmarks.selection_likelihood
	$(BIN)/python -m benchmarks.latent_classes
	$(BIN)/python -m benchmarks.conjoint

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(addprefix $(VENV)/.,data test lint docs): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-oldest/.ready: pyproject.toml tests/oldest.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint tests/oldest.txt --editable ".[test]"
	touch $@

.venv-%/.ready: benchmarks/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@
