# Needs Python 3.10 or later, make and GCC 8 or later. Everything else goes into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tools have an environment of their own, so that they can run while the package is built.
TOOLS := $(VENV)/linters/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find csrc -type f)

.PHONY: install demo test test-slow tools test-native lint lint-python lint-native format clean

PIP_INSTALL := -m pip install --disable-pip-version-check --quiet

# $(call install_extra,PYTHON,NAME) installs that extra of pyproject.toml, without the package.
define install_extra
$(1) $(PIP_INSTALL) tomli
$(1) -c "import pathlib, tomli; \
project = tomli.loads(pathlib.Path('pyproject.toml').read_text())['project']; \
print(*project['optional-dependencies']['$(2)'], sep='\n')" > $@.txt
$(1) $(PIP_INSTALL) --requirement $@.txt
touch $@
endef

install: $(VENV)/installed $(VENV)/test-extra

tools: $(TOOLS)/lint-extra

$(BIN)/python $(TOOLS)/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(PIP_INSTALL) --editable .
	touch $@

$(VENV)/test-extra: pyproject.toml | $(VENV)/installed
	$(call install_extra,$(BIN)/python,test)

$(TOOLS)/lint-extra: pyproject.toml | $(TOOLS)/python
	$(call install_extra,$(TOOLS)/python,lint)

demo: $(VENV)/installed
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
