PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses 2 --quiet
# Only test-gpu uses a GPU. GPU_WRAPPER may name a command that provides one, such as an emulator.
ON_CPU := CUDA_VISIBLE_DEVICES=-1
GPU_WRAPPER ?=
SIONNA2 := .venv-sionna2
SEED ?= 1
SIZE ?= 1
# With an NVIDIA GPU, the targets that simulate also install CUDA's libraries. TensorFlow can use
# them only on Linux for x86-64, which includes WSL2.
HAS_GPU := $(shell [ "$$(uname -sm)" = "Linux x86_64" ] && nvidia-smi --list-gpus 2>/dev/null | grep '^GPU ')
CUDA := $(if $(HAS_GPU),$(VENV)/installed-gpu)

.PHONY: demo test test-system test-gpu test-sionna2 combinations lint docs paper studies tutorial benchmark gpu-cost

demo: $(VENV)/installed $(CUDA)
	mkdir -p results
	$(BIN)/vp-sionna sweep --users 4 --antennas 4 --snr 0:2:24 \
		--precoder mmse --precoder thp --precoder fse:T=3,p=2 --precoder qrdm:T=9,M=9 \
		--out results/demo.csv --overwrite --plot results/demo.png

test: $(VENV)/installed-test
	$(ON_CPU) $(PYTEST) --dist worksteal -m "not system and not gpu"

test-system: $(VENV)/installed-test
	$(ON_CPU) $(PYTEST) --dist loadfile -m system

test-gpu: $(VENV)/installed-test $(if $(GPU_WRAPPER),,$(CUDA))
	$(GPU_WRAPPER) $(PYTEST) --dist worksteal -m gpu --require-gpu tests/gpu

test-sionna2: $(VENV)/installed $(SIONNA2)/installed
	$(ON_CPU) SIONNA_1_PYTHON=$(abspath $(BIN))/python $(SIONNA2)/bin/python -m pytest --quiet tests/sionna2

combinations: $(VENV)/installed-test $(SIONNA2)/installed
	$(ON_CPU) $(BIN)/python -m tests.combinations.long_run $(SEED) $(SIZE) $(SIONNA2)/bin/python

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-test
	rm -rf docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

paper studies: $(VENV)/installed $(CUDA)
	$(BIN)/python -m experiments.$@

tutorial: $(VENV)/installed-test
	PATH=$(abspath $(BIN)):$$PATH $(BIN)/jupyter execute --inplace docs/tutorial.ipynb

benchmark: $(VENV)/installed-test $(CUDA)
	$(BIN)/python -m experiments.benchmarks

gpu-cost: $(VENV)/installed .venv-jax/installed
	$(BIN)/python -m experiments.benchmarks.gpu_cost

.venv-jax/installed:
	$(PYTHON) -m venv .venv-jax
	.venv-jax/bin/pip install --quiet jax==0.10.2 jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A user's Sionna 2, and then the install of docs/sionna2.md.
$(SIONNA2)/installed: pyproject.toml constraints.txt requirements-beside-sionna2.txt
	$(PYTHON) -m venv --clear $(SIONNA2)
	$(SIONNA2)/bin/pip install --quiet torch==2.13.0 sionna-no-rt==2.2.0
	$(SIONNA2)/bin/pip install --quiet --no-warn-conflicts --constraint constraints.txt \
		--requirement requirements-beside-sionna2.txt pytest hypothesis
	$(SIONNA2)/bin/pip install --quiet --no-deps --editable .
	touch $@

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-gpu: pyproject.toml constraints.txt | $(VENV)/installed
	$(INSTALL) '.[gpu]'
	touch $@

$(VENV)/installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]'
	touch $@ $(VENV)/installed
