# Needs Python 3.10 or later, make and a C++17 compiler. Everything else goes into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc -type f)

.PHONY: install demo test test-slow test-native lint format clean

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[test]"
	touch $@

$(VENV)/tools: $(VENV)/installed
	$(BIN)/python -c "import pathlib, sys; \
	toml = __import__('tomllib' if sys.version_info >= (3, 11) else 'tomli'); \
	project = toml.loads(pathlib.Path('pyproject.toml').read_text())['project']; \
	print(*project['optional-dependencies']['lint'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --requirement $@.txt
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

test-native: $(VENV)/tools
	PATH="$(abspath $(BIN)):$$PATH" tests/cpp/run sanitizers

NATIVE = $(shell find csrc tests/cpp benchmarks -name '*.[ch]pp')

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	find csrc -name '*.cpp' | xargs -P 2 -I {} $(BIN)/clang-tidy --quiet {} -- -std=c++17 -Icsrc \
		-DMCDFCI_BITS=128 $$($(BIN)/python -m pybind11 --includes | sed 's/-I/-isystem /g')

format: $(VENV)/tools
	$(BIN)/ruff check --fix --quiet . || true
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

clean:
	rm -rf $(VENV) build dist
