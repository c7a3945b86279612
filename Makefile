PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-quick test-lowest lint benchmark results install

demo: .venv/installed
	$(BIN)/sb3-ramu design sb3_ramu.envs.oven:Oven --budget 5 --uncertainty heater_gain:0.8:1.2 \
		--baseline sb3_ramu.envs.oven:PID --seconds 100 --out demo || [ $$? = 4 ]  # 4: safe, but not ahead

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal

test-quick: .venv/installed-dev
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not slow"

# The lowest versions that pyproject.toml allows. Use the oldest Python: make test-lowest PYTHON=python3.10
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[test]'
	.venv-lowest/bin/pytest -q --numprocesses 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed
	$(BIN)/python benchmarks/speed.py

results: .venv/installed
	$(BIN)/python -m benchmarks.publish.rebuild

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable '.[tasks]'
	$(PIP) --no-deps dm_control  # from Python 3.13, pip cannot build a dependency of it that the tasks do not use
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@
