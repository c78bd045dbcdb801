PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow lint bench bench-quick docs site

demo: $(VENV)/.has-core
	$(BIN)/govern run barrier-transfer

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

# mypy cannot follow govern.models in a checkout, so the source is checked as a wheel lays it out.
lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint
	$(BIN)/python -m pip install --quiet --no-deps --target build/lint .
	cd build/lint && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../mypy govern

bench: $(VENV)/.has-bench
	$(BIN)/python -m govern.studies.benchmarks

bench-quick: $(VENV)/.has-bench
	$(BIN)/python -m govern.studies.benchmarks --quick

docs: $(VENV)/.has-core
	$(BIN)/python tests/support/key_reference.py
	cd docs/spacecraft && $(abspath $(BIN))/python -m govern.studies.readme_figure
	cd docs && $(abspath $(BIN))/python site/first_figure.py
	cd docs/gallery && $(abspath $(BIN))/python -m govern.studies.gallery.figures

site: $(VENV)/.has-docs
	$(BIN)/python docs/site/build.py

# Some systems ship a Python whose venv has no pip; their own pip can put one there.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("govern needs Python 3.11 or later. Set PYTHON.")'
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --prefer-binary -e '.$(if $(filter core,$*),,[$*])'
	touch $@
