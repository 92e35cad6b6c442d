PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN = $(VENV)/bin

.PHONY: run test lint docs benchmark clean

run: $(VENV)/.run
	$(BIN)/twistd -n --pidfile= datalogd --demo

test: $(VENV)/.test
	$(BIN)/python -m twisted.trial $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.lint
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(BENCHMARKS)

clean:
	rm -rf $(VENV) build dist *.egg-info _trial_temp* .mypy_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[all,test]'
	touch $@

$(VENV)/.lint: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[all,lint]'
	touch $@

$(VENV)/.benchmark: $(VENV)/.test
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	touch $@
