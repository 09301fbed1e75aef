PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint tools

demo: $(VENV)/installed
	$(BIN)/dmt-cli demo

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

lint: tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

tools: $(VENV)/tools

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	@touch $@

# topolosses is only a reference for tests, which skip where it has no wheel.
$(VENV)/tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e '.[test]'
	-$(BIN)/pip install --quiet --no-deps --only-binary :all: topolosses
	@touch $(VENV)/installed $@
