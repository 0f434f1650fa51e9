PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-cache-dir
LOCK := provisioning/constraints.txt
# The locked versions have wheels for Linux and Python 3.11 to 3.14. Anywhere else, pip chooses the versions.
LOCK_HOLDS := import sys; sys.exit(sys.platform != "linux" or sys.version_info >= (3, 15))
INSTALL := $(PIP) $$($(BIN)/python -c '$(LOCK_HOLDS)' && echo --constraint $(LOCK)) --editable

export ORT_DISABLE_TELEMETRY := 1
export OPENBLAS_NUM_THREADS := 1
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Downloads and built models stay in the checkout, unless these are set already.
export FCDCC_CACHE ?= $(CURDIR)/.fcdcc_cache
export HF_HOME ?= $(CURDIR)/.fcdcc_cache/huggingface
export MPLCONFIGDIR ?= $(CURDIR)/.fcdcc_cache/matplotlib

# `make quick` runs QUICK less SLOW: tests of most packages, some with real agents, in about a minute on two cores.
QUICK := coding graph pipeline planning profiling vision test_api.py \
	agent/test_address.py agent/test_config.py agent/test_health.py agent/test_inspection.py agent/test_protocol.py \
	cli/test_detect.py cluster/test_agent.py cluster/test_cluster_file.py cluster/test_fleet.py cluster/test_roster.py \
	cluster/test_security.py cluster/test_upload.py deploy/test_keyring.py deploy/test_keys.py deploy/test_lock_file.py \
	execution/test_feed.py execution/test_round.py serving/test_kserve.py \
	serving/test_service.py sim/test_clock.py sim/test_network.py sources/test_files.py
SLOW := coding/test_layers.py graph/test_lowering.py graph/test_whole_models.py

.PHONY: demo quick test lint lock

demo: .venv/installed
	$(BIN)/python examples/demo.py

quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile $(QUICK:%=tests/%) $(SLOW:%=--ignore tests/%)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# Follows a change of pyproject.toml, and keeps the other versions. `make lock UPGRADE=1` takes the newest of all.
# The bundle carries pip, so that is locked too.
lock: | $(BIN)/pip
	$(PIP) uv
	echo pip | $(BIN)/uv pip compile --quiet pyproject.toml - --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make lock' --output-file $(LOCK) $(if $(UPGRADE),--upgrade)

.venv/installed: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch .venv/installed $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("FCDCC needs Python 3.11 or newer; name one with PYTHON=")'
	$(PYTHON) -m venv --clear .venv
