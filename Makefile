PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The problems are small, so a process for each core is faster than threads.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

.PHONY: demo test test-quick test-device lint docs pages notebooks check-notebooks benchmark gpu-check

demo: $(VENV)/.plots
	$(BIN)/python examples/terrain.py

test: $(VENV)/.dev
	$(PYTEST)

test-quick: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# The simulated device patches torch, so it has processes of its own.
test-device: $(VENV)/.dev
	$(PYTEST) -rs tests/device

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --keep-going --fresh-env --quiet --conf-dir docs . build/site
	@echo "Open build/site/index.html"

# Write into the pages what their code prints and draws, and the tables that come from the package.
pages: $(VENV)/.dev
	$(BIN)/python docs/tables_from_code.py
	$(BIN)/python docs/outputs_from_code.py $(ARGS)

# Run the notebooks and save their outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py --save $(ARGS)

check-notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

# This one runs in your own environment, with your own torch.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check

$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.plots $(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.torch setup.cfg
	$(INSTALL) --editable ".[$*]"
	touch $@
