PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint notebooks check-notebooks benchmark

demo: $(VENV)/.plots
	$(BIN)/python examples/terrain.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run the notebooks and save their outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py --save

check-notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.plots $(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.torch setup.cfg
	$(INSTALL) --editable ".[$*]"
	touch $@
