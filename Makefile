# Each target sets up its own virtual environment the first time.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= build/lowest
# The version that the tests and figures were run with. `make TORCH=torch ...` takes the newest.
TORCH ?= torch==2.13.0
# What `make wheel-check` installs: the wheel, or git for this repository's last commit.
SOURCE ?= wheel

.PHONY: demo test test-slow test-lowest lint notebooks wheel-check site clean

demo: $(VENV)/.demo
	$(BIN)/python tutorials/quickstart.py

test: $(VENV)/.dev
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m slow

# The tests on the lowest versions that pyproject.toml allows, and on TORCH. Ax needs the newest
# BoTorch, so its recipes are left out.
test-lowest: $(LOWEST)/.test
	$(LOWEST)/bin/pytest -n 2 -k 'not ax.md and not 0.2-ax and not test_the_recipe'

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

$(LOWEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tools/lowest_versions.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet '$(TORCH)' --constraint $(LOWEST)/versions.txt --editable '.[test]'
	touch $@

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[$*]'
	touch $@
