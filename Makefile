# Each target first sets up its own environment. For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Many tests start Python anew, and each would otherwise compile the package's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test examples docs lint

demo: $(VENV)/.has-bayesfert
	$(BIN)/bayesfert demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

examples: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist load -m examples

docs: $(VENV)/.has-docs
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html in a browser."

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/circles.py
	$(BIN)/mypy

$(VENV)/.has-bayesfert: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	@echo "Installing bayesfert in $(VENV). This takes a few minutes, once."
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.has-test $(VENV)/.has-docs $(VENV)/.has-lint: $(VENV)/.has-%: $(VENV)/.has-bayesfert
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
