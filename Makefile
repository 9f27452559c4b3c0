PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/.demo
	$(BIN)/python examples/diabetes.py

# The tests spend their time compiling. So they run in two processes that share a compilation
# cache, and in the order of the files, which ends more evenly than that of their sizes.
# tests/conftest.py sets the compiler to its quickest.
test test-all: export OPENBLAS_NUM_THREADS = 1
test test-all: export JAX_COMPILATION_CACHE_DIR = $(VENV)/jax-cache
test: CHOICE = not slow
test test-all: lint
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "$(CHOICE)"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/rank_speed.py
	$(BIN)/python benchmarks/rank_recovery.py
	$(BIN)/python benchmarks/selection_speed.py
	$(BIN)/python benchmarks/bounded_speed.py
	$(BIN)/python benchmarks/bounded_tables.py
	$(BIN)/python benchmarks/trimmed_speed.py
	$(BIN)/python benchmarks/l2e_speed.py
	$(BIN)/python benchmarks/l2e_studies.py
	$(BIN)/python benchmarks/subgroups_speed.py
	$(BIN)/python benchmarks/subgroups_recovery.py
	$(BIN)/python benchmarks/comparison.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
