# The system's own Python if it will serve, because a station runs on that one. Distributions also
# optimise their builds: Debian's runs Python code up to twice as fast as pyenv's default build.
PYTHON ?= $(shell /usr/bin/python3 -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' \
	2>/dev/null && echo /usr/bin/python3 || echo python3)
BIN := .venv/bin
# Some tests wait more than they compute, so there are two workers for each core.
WORKERS ?= $(shell cores=$$(nproc); echo $$((cores < 4 ? 2 * cores : 8)))
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test test-month test-influxdb faults bench bench-intervals bench-cycles bench-cautions
.PHONY: bench-change bench-sources grafana test-grafana lint servers compiled clean

# Pass options like this: make demo ARGS="--once --json"
demo: .venv/product
	@exec $(BIN)/kerbwatch demo $(ARGS)

test: .venv/development servers compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile \
		--no-loadscope-reorder $(ARGS)

test-month: .venv/development servers
	$(BIN)/pytest -m month -s $(ARGS)

test-influxdb: .venv/development servers
	@OPENBLAS_NUM_THREADS=1 sh tests/other-influxdbs.sh $(BIN)/pytest $(ARGS)

test-grafana: .venv/development servers tests/grafana/node_modules/.package-lock.json
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests/grafana/check_panels.py $(ARGS)

faults: .venv/development servers
	unshare --map-root-user --mount $(BIN)/python -m tests.faults $(ARGS)

bench: .venv/development .venv/baselines/installed servers compiled
	OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 $(BIN)/python -m benchmarks $(ARGS)

bench-intervals: .venv/development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/intervals.py $(ARGS)

# Needs a record of a year or more: make bench-cycles ARGS=kerbside.csv
bench-cycles: .venv/development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.cycles $(ARGS)

bench-cautions: .venv/development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.cautions

bench-change: .venv/development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.change $(ARGS)

bench-sources: .venv/development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.primary_no2
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.pmf_coverage $(ARGS)

.PHONY: docs
docs: .venv/development
	$(BIN)/python -m docgen
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open site/index.html in a browser."

grafana: .venv/development
	$(BIN)/python -m kerbwatch.views.grafana config/grafana

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

servers:
	@sh tests/install-servers.sh

# As pip does for a wheel. Where Python writes no bytecode, each process would compile anew.
compiled: .venv/created
	@$(BIN)/python -m compileall -q kerbwatch

clean:
	rm -rf .venv dist site .*_cache .hypothesis tests/grafana/node_modules

.venv/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("kerbwatch needs Python 3.11 or later; name one, like: make PYTHON=python3.12 demo")'
	@$(PYTHON) -m venv .venv || { echo "On Debian and Ubuntu, install python3-venv first." >&2; exit 1; }
	@touch $@

.venv/product: .venv/created pyproject.toml constraints.txt
	@echo "Installing kerbwatch into .venv" >&2
	@$(PIP) --editable . >&2
	@touch $@

.venv/development: .venv/product
	@echo "Installing the test tools into .venv" >&2
	@$(PIP) --editable '.[dev]' >&2
	@touch $@

tests/grafana/node_modules/.package-lock.json: tests/grafana/package-lock.json
	@command -v npm >/dev/null || { echo "This needs Node 20.19 or later, with npm." >&2; exit 1; }
	cd tests/grafana && npm ci --loglevel=error

.venv/baselines/installed: .venv/created benchmarks/baselines/requirements.txt
	@echo "Installing the baselines into .venv/baselines" >&2
	@$(PYTHON) -m venv .venv/baselines
	@.venv/baselines/bin/pip install --quiet --requirement benchmarks/baselines/requirements.txt >&2
	@touch $@
