PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check --no-cache-dir $(PIP_FLAGS)
PIP := $(BIN)/python $(PIP_INSTALL)
LOCK := provisioning/constraints.txt
# The locked versions have wheels for Linux and Python 3.11 to 3.14. Anywhere else, pip chooses the versions.
LOCK_HOLDS := import sys; sys.exit(sys.platform != "linux" or sys.version_info >= (3, 15))
INSTALL := $(PIP) $$($(BIN)/python -c '$(LOCK_HOLDS)' && echo --constraint $(LOCK)) --editable
OLDEST_VENV := .venv-oldest
OLDEST_LOCK := .ci/constraints-oldest.txt
CLIENTS_VENV := .venv-clients
CLIENTS_LOCK := .ci/clients.txt

export ORT_DISABLE_TELEMETRY := 1
export OPENBLAS_NUM_THREADS := 1
# The tests start hundreds of Python processes, and each would compile the checkout anew.
unexport PYTHONDONTWRITEBYTECODE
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
	serving/test_service.py sim/test_clock.py sim/test_network.py sources/test_display.py sources/test_files.py
SLOW := coding/test_layers.py graph/test_lowering.py graph/test_whole_models.py
# `make oldest` runs OLDEST: for each dependency, the tests that use most of it. They import no more of the `dev` extra
# than OLDEST_TOOLS.
OLDEST := test_api.py test_runtime_version.py agent/test_bands.py agent/test_health.py agent/test_inspection.py \
	agent/test_protocol.py cli/test_help.py cluster/test_security.py coding/test_codes.py coding/test_wrong_results.py \
	deploy/test_discovery.py graph/test_builder.py graph/test_linear.py graph/test_load.py graph/test_model.py \
	graph/test_normalise.py graph/test_shares.py graph/test_weight_store.py serving/test_http_limits.py \
	serving/test_kserve.py sources/test_files.py sources/test_live.py vision/test_annotate.py \
	vision/test_conventions.py vision/test_frames.py vision/test_labels.py vision/test_pictures.py zoo/test_hub.py \
	cameras/test_mqtt.py::test_a_password_and_a_private_authority_work_and_stay_secret \
	cli/test_streams.py::test_the_live_view_on_a_terminal \
	experiments/test_bench.py::test_every_row_on_agents_given_by_address \
	serving/test_serve_command.py::test_the_token_systemd_and_sigterm \
	execution/test_strips.py::test_healthy_strips_hold_the_contract_and_report_no_straggler
OLDEST_TOOLS := hypothesis imagezmq pytest pytest-timeout pytest-xdist 'tritonclient[http]'
OLDEST_FLAGS ?= --numprocesses 3 --dist loadfile

.PHONY: demo quick oldest test lint lock

demo: .venv/installed
	$(BIN)/python examples/demo.py

quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile $(QUICK_FLAGS) $(QUICK:%=tests/%) $(SLOW:%=--ignore tests/%)

# It has a cache of its own, so that the old versions build the models that they run. The list is sorted because
# pytest loses the fixtures of a folder that it comes back to.
oldest: $(OLDEST_VENV)/installed
	PATH="$(CURDIR)/$(OLDEST_VENV)/bin:$$PATH" FCDCC_CACHE="$(CURDIR)/$(OLDEST_VENV)/cache" $(OLDEST_VENV)/bin/pytest \
		--quiet $(OLDEST_FLAGS) $(sort $(OLDEST:%=tests/%))

test: .venv/installed-dev $(CLIENTS_VENV)/installed
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# Follows a change of pyproject.toml, and keeps the other versions. `make lock UPGRADE=1` takes the newest of all.
# The bundle carries pip, so that is locked too. The second file has each direct dependency at its lower bound.
lock: | $(BIN)/pip
	$(PIP) uv
	echo pip | $(BIN)/uv pip compile --quiet pyproject.toml - --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make lock' --output-file $(LOCK) $(if $(UPGRADE),--upgrade)
	lowest=$$($(BIN)/uv pip compile --quiet pyproject.toml --extra heic --extra provision --python-version 3.11 \
		--resolution lowest-direct --no-deps --no-annotate --no-header) && \
	printf '%s\n' $$lowest $(OLDEST_TOOLS) | $(BIN)/uv pip compile --quiet - --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make lock' --output-file $(OLDEST_LOCK) $(if $(UPGRADE),--upgrade)
	printf '%s\n' deepstack-python kserve | $(BIN)/uv pip compile --quiet - --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make lock' --output-file $(CLIENTS_LOCK) $(if $(UPGRADE),--upgrade)

# KServe's and Viseron's clients are kept apart, because KServe pins older versions than ours and refuses Python 3.14.
# uv installs them in a small part of pip's time.
$(CLIENTS_VENV)/installed: $(CLIENTS_LOCK)
	mkdir -p $(CLIENTS_VENV)
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14))' || { $(PYTHON) -m venv --clear $(CLIENTS_VENV) && \
		$(CLIENTS_VENV)/bin/python $(PIP_INSTALL) uv && $(CLIENTS_VENV)/bin/uv pip install --quiet --no-cache \
		--system-certs --python $(CLIENTS_VENV) --no-deps --requirement $(CLIENTS_LOCK); }
	@touch $@

$(OLDEST_VENV)/installed: pyproject.toml $(OLDEST_LOCK)
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("The oldest versions need Python 3.11 to 3.13; name one with PYTHON=")'
	$(PYTHON) -m venv --clear $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python $(PIP_INSTALL) --constraint $(OLDEST_LOCK) --editable '.[heic,provision]' $(OLDEST_TOOLS)
	@touch $@

.venv/installed: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch .venv/installed $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("FCDCC needs Python 3.11 or newer; name one with PYTHON=")'
	$(PYTHON) -m venv --clear .venv
