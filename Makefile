PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN = $(VENV)/bin
TRIAL = $(BIN)/python -m twisted.trial

.PHONY: run test test-all lint docs benchmark clean

# The demo runs in a directory of its own, so that it finds no ./datalogd.toml.
run: $(VENV)/.run
	mkdir -p datalogd-demo
	cd datalogd-demo && "$(abspath $(BIN))/datalogd" run --demo --data .

# The quick tests, in parallel; or those that TESTS names, one at a time.
test: $(VENV)/.test
	$(TRIAL) $(or $(TESTS),--jobs=$(JOBS) tests.quick)

test-all: $(VENV)/.test
	$(TRIAL) --jobs=$(JOBS) $(or $(TESTS),tests)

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
