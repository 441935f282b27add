PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# The benchmarks that `make bench` runs. Name others as in: make bench BENCH="scale stress"
BENCH ?= ensemble stochastic individuals

.PHONY: demo test lint bench docs

demo: $(READY)
	$(BIN)/python examples/demo.py build/demo

# Each test process has a core, so threads in the linear algebra would only spin.
test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv-bench/.ready
	for name in $(BENCH); do .venv-bench/bin/python benchmarks/$$name.py || exit 1; echo; done

docs: $(READY)
	$(BIN)/python docs/generate.py

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

.venv-bench/.ready: pyproject.toml constraints.txt benchmarks/peers.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt --requirement benchmarks/peers.txt --editable .
	touch $@
