PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find node_agent/learner/native kiss_lab/train/native radio_bridge/iq/modem/native -type f)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# The files that check the most for their CPU time, from every package.
QUICK_TESTS := \
	tests/slot_protocol/test_codec.py \
	tests/kiss_base/test_files.py \
	tests/channel_emulator/test_channel.py \
	tests/channel_emulator/test_trace.py \
	tests/node_agent/mac/test_mac.py \
	tests/node_agent/test_node.py \
	tests/node_agent/test_pacing.py \
	tests/node_agent/application/test_messages.py \
	tests/node_agent/learner/test_replay.py \
	tests/node_agent/learner/test_kiss_policy.py \
	tests/radio_bridge/test_bridge.py \
	tests/radio_bridge/test_modem.py \
	tests/radio_bridge/test_station.py \
	tests/kiss_lab/test_settings.py \
	tests/kiss_lab/metrics/test_measuring.py \
	tests/compatibility/test_interface.py \
	tests/test_manual.py

DEPLOY_PACKAGES := aardvark-dns catatonit git gnuradio iproute2 iptables mmdebstrap netavark \
	podman runc systemd-container

.PHONY: demo demo-ip test test-quick test-deploy lint benchmark install

demo: install
	$(BIN)/kiss run --preset robust --nodes 10 --slots 12000

# Needs root. Python writes no bytecode, which only root could then remove.
demo-ip: install
	PYTHONDONTWRITEBYTECODE=1 exec $(BIN)/python -m deploy.demo.ip

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-quick: $(VENV)/.dev
	$(BIN)/pytest -m 'not slow' $(QUICK_TESTS)

# Needs root on Debian.
test-deploy: $(VENV)/.dev
	dpkg --status $(DEPLOY_PACKAGES) >/dev/null 2>&1 || \
		{ apt-get update && apt-get install --yes --no-install-recommends $(DEPLOY_PACKAGES); }
	$(BIN)/pytest tests/deploy

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

install: $(VENV)/.installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kiss-mac needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml setup.py constraints.txt $(NATIVE) | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml setup.py constraints.txt $(NATIVE) | $(BIN)/python
	@echo "Installing into $(VENV), with the test tools; the first time takes a few minutes."
	$(INSTALL) --editable '.[dev]'
	@touch $(VENV)/.installed $@
