PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup sweep test test-all test-quick test-gpu test-cluster lint docs gallery bench lock

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

sweep: setup
	$(BIN)/python sweeps/dict_size.py $(ARGS)

test: setup
	$(BIN)/python -m pytest -m "not exhaustive" $(ARGS)

test-all: setup
	$(BIN)/python -m pytest $(ARGS)

test-quick: setup
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

# It installs nothing, and so works without a network. It takes .venv if that has been set up.
GPU_PYTHON = $(if $(wildcard $(READY)),$(BIN)/python,$(PYTHON))
test-gpu:
	status=0; \
	$(GPU_PYTHON) -m oga_ray doctor --device auto || status=1; \
	$(GPU_PYTHON) -m pytest -m gpu $(ARGS) || status=1; \
	exit $$status

test-cluster: setup
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[test-cluster]'
	tests/servers/run $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python -m manual.site

gallery: setup
	$(BIN)/python -m manual.gallery
	$(BIN)/python -m manual.paper_figures

bench: setup
	$(BIN)/python -m benchmarks $(ARGS)

# Pin what .venv holds now. The local tag (+cpu) goes, so that any build of that torch satisfies the pin.
lock:
	$(BIN)/python -m pip freeze --exclude-editable | sed -E 's/\+(cpu|cu[0-9]+)$$//' | grep -viE '^(nvidia-|cuda-)' > constraints.txt
