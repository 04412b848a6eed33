# Needs Python 3.10 or later, make and GCC 8 or later. Everything else goes into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tools have an environment of their own, so that they can run while the package is built.
TOOLS := $(VENV)/linters/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc -type f)

.PHONY: install demo test test-slow tools test-native lint lint-python lint-native format clean

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[test]"
	touch $@

tools: $(TOOLS)/installed

$(TOOLS)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)/linters
	$(TOOLS)/python -m pip install --disable-pip-version-check --quiet tomli
	$(TOOLS)/python -c "import pathlib, tomli; \
	project = tomli.loads(pathlib.Path('pyproject.toml').read_text())['project']; \
	print(*project['optional-dependencies']['lint'], sep='\n')" > $@.txt
	$(TOOLS)/python -m pip install --disable-pip-version-check --quiet --no-compile --requirement $@.txt
	touch $@

demo: install
	$(BIN)/python examples/demo.py

# One process for each core is faster than threads on problems this small. The tests of threading
# ask for their own.
test: install
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive \
		$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile --durations 8

test-slow: install
	$(BIN)/python -m pytest -q -m slow

test-native: tools
	PATH="$(abspath $(TOOLS)):$$PATH" tests/cpp/run sanitizers

NATIVE = $(shell find csrc tests/cpp benchmarks -name '*.[ch]pp')

lint: lint-python lint-native

lint-python: tools install
	$(TOOLS)/ruff check .
	$(TOOLS)/ruff format --check .
	$(TOOLS)/mypy --python-executable $(BIN)/python

# The largest units go first, so that both cores finish together.
lint-native: tools
	$(TOOLS)/clang-format --dry-run --Werror $(NATIVE)
	ls -U csrc/kernels.cpp csrc/*/*.cpp | xargs -P 2 -I {} $(TOOLS)/clang-tidy --quiet {} -- \
		-std=c++17 -Icsrc -DMCDFCI_BITS=128 \
		$$($(TOOLS)/python -m pybind11 --includes | sed 's/-I/-isystem /g')

format: tools
	$(TOOLS)/ruff check --fix --quiet . || true
	$(TOOLS)/ruff format .
	$(TOOLS)/clang-format -i $(NATIVE)

clean:
	rm -rf $(VENV) build dist
