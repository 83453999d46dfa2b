PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Another number gives every seed in the tests another stream: make test SHIFT=1
SHIFT ?= 0
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal --shift-seeds $(SHIFT)
# The matrices are small: more threads only get in each other's way.
export OMP_NUM_THREADS ?= 1
# Many tests start a process, which would otherwise compile all of torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo lint pytest test test-slow score benchmarks docs site

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

demo: setup
	$(BIN)/seqdesign run models/pipeline.py

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[docs]"
	touch $@

docs: $(VENV)/docs-installed
	$(BIN)/python docs/run_tutorials.py
	$(MAKE) site

site: $(VENV)/docs-installed
	$(BIN)/sphinx-build -q --fail-on-warning docs build/site
	@echo "Open build/site/index.html"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pytest: setup
	$(PYTEST) -m "not slow"

test: lint pytest

test-slow: setup
	$(PYTEST) -m slow

# For example: make score FLAGS=--fresh
score: setup
	$(BIN)/python -m benchmarks.scorecard $(FLAGS)

benchmarks: setup
	for study in campaigns steep_tails trust solvers durability estimators papers design service_life stochastic gradients; do \
		$(BIN)/python -m benchmarks.$$study || exit; \
	done
