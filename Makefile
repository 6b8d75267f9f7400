# Each target makes the virtual environment that it needs. It takes Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
PIP := $(BIN)/python $(INSTALL) --constraint constraints.txt
# pip would compile on one core, and compile the packages' own tests too. As with pip, a file may fail to compile.
COMPILE := -W ignore -m compileall -qq -j0 -x '/site-packages/(.*/tests|torch/testing/_internal|ray/(data|llm|rllib|serve|train|tune))/'

.PHONY: demo docs test test-devices test-lowest install deeprobust lint

demo: install
	$(BIN)/lit-guard demo

test: lint docs
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

# Builds the manual in site/. A broken link, or a page that mkdocs.yml does not list, is an error.
docs: $(VENV)/.test
	$(BIN)/mkdocs build

# On the GPU if there is one, and otherwise on a pretend one.
test-devices: $(VENV)/.test
	$(BIN)/pytest tests/devices/checks.py
	$(BIN)/pytest tests/devices/structured_checks.py

# The quick tests, on the lowest versions that pyproject.toml allows.
test-lowest: $(LOWEST)/.test
	$(LOWEST)/bin/pytest -m 'not slow'

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.base

deeprobust: $(VENV)/.deeprobust

$(VENV)/.base: PACKAGE = .
$(VENV)/.deeprobust: PACKAGE = .[deeprobust]
$(VENV)/.test: PACKAGE = .[test]
# DeepRobust's own requirements would replace torch, so it comes without them.
$(VENV)/.base $(VENV)/.deeprobust $(VENV)/.test: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(PIP) --editable '$(PACKAGE)'
	$(if $(filter-out .,$(PACKAGE)),$(PIP) --no-deps deeprobust)
	$(BIN)/python $(COMPILE) $(VENV)/lib || true
	touch $@ $(VENV)/.base

$(LOWEST)/.test: pyproject.toml
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	grep -oE '"[^" ]+>=[0-9.]+' pyproject.toml | sed -E 's/"//; s/\[.*\]//; s/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python $(INSTALL) --constraint $(LOWEST)/floors.txt \
		--editable '.[arxiv,deeprobust,formats,ray]' hypothesis pytest
	$(LOWEST)/bin/python $(INSTALL) --constraint constraints.txt --no-deps deeprobust
	$(LOWEST)/bin/python $(COMPILE) $(LOWEST)/lib || true
	touch $@
