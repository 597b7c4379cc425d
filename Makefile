# Each target sets up its own virtual environment the first time.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The version that the tests and figures were run with. `make TORCH=torch ...` takes the newest.
TORCH ?= torch==2.13.0
# What `make wheel-check` installs: the wheel, or git for this repository's last commit.
SOURCE ?= wheel

.PHONY: demo test test-slow lint notebooks wheel-check site clean

demo: $(VENV)/.demo
	$(BIN)/python tutorials/quickstart.py

test: $(VENV)/.dev
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Runs the tutorials, and writes their outputs back unless CHECK=--check.
notebooks: $(VENV)/.dev
	$(BIN)/python tools/run_notebooks.py $(CHECK)

wheel-check: $(VENV)/.dev
	$(BIN)/python tools/check_install.py --torch '$(TORCH)' --source $(SOURCE)

# Builds the manual in build/site, and fails on a broken link or docstring.
site: $(VENV)/.dev
	$(BIN)/mkdocs build

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[$*]'
	touch $@
