PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The matrices are small: more threads only get in each other's way.
export OMP_NUM_THREADS ?= 1

.PHONY: setup demo lint test

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: setup
	$(BIN)/seqdesign run models/pipeline.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal
