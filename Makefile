# Each target sets up what it needs in .venv, with the tested versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: fit test lint docs bench package lowest

fit: .venv/installed
	$(BIN)/lightning fit --config configs/sde.yaml

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in site/. A broken link or a page that the navigation lacks is an error.
docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/gru.py
	$(BIN)/python benchmarks/command.py

package: .venv/installed-dev
	bash .ci/package

# In .venv-lowest, with the lowest versions that pyproject.toml allows. TESTS narrows it.
lowest:
	PYTHON=$(PYTHON) bash .ci/lowest $(TESTS)

.venv/installed: setup.py pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) '.[dev,peers]'
	touch $@
