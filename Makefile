PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := OMP_WAIT_POLICY=passive $(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install demo data test test-quick test-real lint check bench image check-image check-slurm check-pins

install: .venv/app.installed

demo: install
	$(BIN)/kopfwerk --demo demo

# Most scans cannot be fetched, and the script lists those with exit code 1.
data: | $(BIN)/python
	$(BIN)/python scripts/public_data.py --fetch data || test $$? = 1

test: .venv/test.installed
	$(PYTEST) -m 'not real'

test-real: .venv/test.installed
	$(PYTEST) -m real

test-quick: .venv/test.installed
	$(PYTEST) -m 'not slow'

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint test-quick

bench: .venv/test.installed .venv-peers/installed
	$(BIN)/python -m benchmarks --peers .venv-peers/bin/python $(BENCH)

image:
	scripts/container/build.sh

check-image: image
	scripts/container/check.sh

check-slurm: install
	PATH="$(CURDIR)/$(BIN):$$PATH" scripts/check_slurm.sh

check-pins:
	scripts/check_pins.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/app.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/test.installed .venv/lint.installed: .venv/%.installed: .venv/app.installed
	$(INSTALL) -e '.[$*]'
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	touch $@
