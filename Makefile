PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint paper studies benchmark

demo: $(VENV)/installed
	mkdir -p results
	$(BIN)/vp-sionna sweep --users 4 --antennas 4 --snr 0:2:24 \
		--precoder mmse --precoder thp --precoder fse:T=3,p=2 --precoder qrdm:T=9,M=9 \
		--out results/demo.csv --overwrite --plot results/demo.png

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile --quiet

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper studies: $(VENV)/installed
	$(BIN)/python -m experiments.$@

benchmark: $(VENV)/installed
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]'
	touch $@ $(VENV)/installed
