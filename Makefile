PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
INSTALLED := .venv/.installed
# Each test process has a core, so threads in the linear algebra would only spin.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Many tests start a process, which would else compile the source each time where bytecode is switched off.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
RACES := $(basename $(patsubst benchmarks/%,%,$(wildcard benchmarks/races/[a-z]*.py)))
# The benchmarks that `make bench` runs. Name others as in: make bench BENCH="scale stress"
BENCH ?= ensemble stochastic agents $(RACES)

.PHONY: demo test lint versions lowest highest wheels bench docs site

demo: $(INSTALLED)
	$(BIN)/python examples/demo.py build/demo

test: $(READY)
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

# The tests again, with the lowest and with the highest versions that pyproject.toml allows.
versions: lowest highest

lowest highest:
	$(PYTHON) -m venv --clear build/$@
	$(if $(filter lowest,$@),$(PYTHON) .ci/lowest.py,true) > build/$@/constraints.txt
	build/$@/bin/python -m pip install --quiet --constraint build/$@/constraints.txt --editable ".[test]"
	$(ONE_THREAD) build/$@/bin/python $(PYTEST)

# Whether a plain install finds a wheel of every dependency on other systems. It installs none of them.
wheels:
	$(PYTHON) -m venv build/$@
	build/$@/bin/python -m pip install --quiet uv
	build/$@/bin/python .ci/wheels.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv-bench/.ready
	for name in $(subst /,.,$(BENCH)); do \
		PYTHONPATH=benchmarks .venv-bench/bin/python -m benchmarks.$$name || exit 1; echo; \
	done

# The generated pages, the tutorials' output, the pictures, and then the site.
docs: $(READY)
	$(BIN)/python docs/generate.py
	$(ONE_THREAD) $(BIN)/python docs/pictures.py
	$(ONE_THREAD) $(BIN)/python docs/explorer_pictures.py
	$(MAKE) site

# The site alone, from the pages as they are. Open build/site/index.html.
site: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The product alone, in whichever versions have wheels for this system.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --prefer-binary --editable .
	touch $@

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(INSTALLED)

.venv-bench/.ready: pyproject.toml constraints.txt benchmarks/peers.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt --requirement benchmarks/peers.txt --editable .
	touch $@
