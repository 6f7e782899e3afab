PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
SAMPLE := src/lilac_codec/sample.flac

.PHONY: demo test lint bench wheel-check

demo: $(VENV)/base.installed
	$(BIN)/lilac encode --force $(SAMPLE) demo/first.lilac
	$(BIN)/lilac decode --force demo/first.lilac demo/decoded.wav
	$(BIN)/lilac encode --force demo/decoded.wav demo/second.lilac
	cmp demo/first.lilac demo/second.lilac
	cp $(SAMPLE) demo/original.flac
	@echo "The two .lilac files are identical. Listen to demo/original.flac and demo/decoded.wav."

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(VENV)/dev.installed
	$(BIN)/python .ci/check_wheel.py

bench: $(VENV)/dev.installed
	$(BIN)/python benchmarks/speed.py $(BENCH)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base.installed: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(PIP) -e .
	touch $@

$(VENV)/dev.installed: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(PIP) -e ".[dev]"
	$(PIP) --no-deps distillmos xls_r_sqa resemblyzer
	touch $@
