# Each target makes the virtual environment that it needs. It takes Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test install deeprobust lint

demo: install
	$(BIN)/lit-guard demo

test: lint
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.base

deeprobust: $(VENV)/.deeprobust

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(PIP) --editable .
	touch $@

# DeepRobust's own requirements would replace torch, so it comes without them.
$(VENV)/.deeprobust: $(VENV)/.base
	$(PIP) --editable '.[deeprobust]'
	$(PIP) --no-deps deeprobust
	touch $@

$(VENV)/.test: $(VENV)/.deeprobust
	$(PIP) --editable '.[test]'
	touch $@
