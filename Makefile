PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-pretend gpu lint docs figures benchmarks

demo: $(READY)
	$(BIN)/torchlocal demo

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal

# The suites that every rule shares, again on the pretend accelerator.
test-pretend: $(READY)
	$(BIN)/pytest -q -n 2 --pretend $(addprefix tests/torchlocal/test_,contract.py checkpoint.py monitor.py)

# Installs nothing, so that it uses the machine's own build of torch.
gpu:
	$(PYTHON) -m pytest -q tests/test_accelerator.py tests/test_cuda.py
	$(PYTHON) -m pytest -q --cuda tests/torchlocal/test_contract.py
	$(PYTHON) -m tests.gpu

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

figures: $(READY)
	$(BIN)/python -m experiments

benchmarks: $(READY)
	$(BIN)/python -m experiments.benchmarks

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt
	$(BIN)/pip install --quiet --editable .
	touch $@
