PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint docs bench soak vm-test clean

demo: .venv/installed
	$(BIN)/ccbmgr demo

# Most tests spend their time waiting, so more workers than cores pays. So does cached bytecode.
test: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 8 --dist worksteal

# The same tests, on the oldest release of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) -m tests.support.lowest > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable '.[dev]'
	PYTHONDONTWRITEBYTECODE= .venv-lowest/bin/pytest -n 8 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python -m tests.docs.tables

bench: .venv/installed-dev
	$(BIN)/python -m tests.bench.bench

soak: .venv/installed-dev
	$(BIN)/python -m tests.bench.soak

vm-test: .venv/installed-dev
	$(BIN)/python -m tests.vm.run

clean:
	rm -rf .venv .venv-lowest dist ccb-demo

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[plot,web,ygor]'
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
