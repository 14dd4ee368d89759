PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup sweep test test-quick test-cluster lint docs gallery bench lock

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

sweep: setup
	$(BIN)/python sweeps/dict_size.py $(ARGS)

test: setup
	$(BIN)/python -m pytest $(ARGS)

test-quick: setup
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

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
