PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The variable lets pyenv find the version, and means nothing elsewhere.
NEWEST ?= PYENV_VERSION=3.13 python3.13

.PHONY: demo docs test test-all test-newest checks lint newest speed bench

demo: $(VENV)/.demo
	$(BIN)/python examples/diabetes.py

# The tests spend their time compiling. So they run in two processes that share the library's stored
# programs, and in the order of the files, which ends more evenly than that of their sizes.
# tests/conftest.py sets the compiler to its quickest.
test test-all: export OPENBLAS_NUM_THREADS = 1
test: CHOICE = -m "not slow"
PYTEST = python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder
test test-all:
	$(MAKE) --no-print-directory -j 2 checks newest
	$(BIN)/$(PYTEST) $(CHOICE)

test-newest: newest
	OPENBLAS_NUM_THREADS=1 $(VENV)/newest/bin/$(PYTEST)

# A cross-section of the tests on the newest JAX. It takes the core that the checks leave idle.
CROSS_SECTION = tests/contracts/test_hard_families.py tests/results/test_presentation.py \
	tests/contracts/test_transforms.py \
	-m "not slow" -k "rank-solve or told_as_such or (export and (l2e or subgroups))"
newest: | $(BIN)/python
	@if $(NEWEST) -c "" 2>/dev/null; then \
		$(NEWEST) -m venv $(VENV)/newest && \
		$(VENV)/newest/bin/python -m pip install --quiet --no-compile --upgrade jax jaxlib -e ".[test]" && \
		$(VENV)/newest/bin/python -m pytest -q $(CROSS_SECTION); \
	else echo "There is no Python 3.13, so the newest JAX was not tested."; fi

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# One after the other, as both install into the same environment.
checks: lint
	$(MAKE) --no-print-directory docs

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

speed: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py

bench: speed
	$(BIN)/python benchmarks/real_data.py
	$(BIN)/python benchmarks/screen.py
	$(BIN)/python benchmarks/first_call.py
	$(BIN)/python benchmarks/accelerator.py
	$(BIN)/python benchmarks/layer.py
	$(BIN)/python benchmarks/rank_tables.py
	$(BIN)/python benchmarks/selection_speed.py
	$(BIN)/python benchmarks/bounded_tables.py
	$(BIN)/python benchmarks/trimmed_table.py
	$(BIN)/python benchmarks/l2e_studies.py
	$(BIN)/python benchmarks/subgroups_recovery.py
	$(BIN)/python benchmarks/pairwise_admm.py
	$(BIN)/python benchmarks/hard_cases.py
	$(BIN)/python benchmarks/comparison.py
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/hard_intervals.py
	$(BIN)/python benchmarks/means.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
