PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEVICE ?= cuda
PYTEST_ARGS ?= -n 2

SOURCES := pyproject.toml $(wildcard setup.py phaselift_cli/core/native/*.[ch])

.PHONY: demo test lint bench bench-short gpu measured scans quality trust paper paper-large

demo: $(VENV)/.has-base
	$(BIN)/tfpr simulate sample_data/camera.png --phase sample_data/cell.png --size 256 \
		--masks rademacher --num-masks 4 --seed 1 -o out/demo/measured.h5 --force
	$(BIN)/tfpr reconstruct configs/demo.yaml --force
	$(BIN)/tfpr evaluate out/demo/result.h5 --plots out/demo --report out/demo/report.html --force
	@echo "Look at out/demo/result_overview.png, or open out/demo/report.html."

test: $(VENV)/.has-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed

bench-short: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed --short

gpu: $(VENV)/.has-dev $(VENV)/.has-gpu
	$(BIN)/python -m pytest tests/engines
	$(BIN)/python -m benchmarks.device "$(or $(DATA),$(error name the data's folder: make gpu DATA=folder))" --device $(DEVICE)

measured: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.measured "$(or $(DATA),$(error name the data's folder: make measured DATA=folder))"

scans: $(VENV)/.has-scan-peers
	$(BIN)/python -m benchmarks.scan "$(or $(DATA),$(error name the data's folder: make scans DATA=folder))"

quality: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.quality

trust: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.trust

paper: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.paper

paper-large: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.paper --large

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.has-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@ $(VENV)/.has-base
