PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN = $(VENV)/bin
INSTALL = $(BIN)/pip install --quiet --disable-pip-version-check --constraint $(CONSTRAINTS)

.PHONY: run test lint

run: $(VENV)/.product
	$(BIN)/mca-daq demo

# Bytecode and kernels are compiled once beforehand, rather than by every process of the tests.
# These wait for half their time, so even two cores take five.
test: $(VENV)/.tools
	$(BIN)/python -m compileall -q daq drivers
	$(BIN)/python -c "import asyncio, daq.station.compiler as c; asyncio.run(c.load_kernels()) or asyncio.run(c.compile_kernels())"
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 5 --dist worksteal $(TESTS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mca-daq needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.tools: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.product
