PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= all
BIN = $(VENV)/bin
PROTOC = $(BIN)/python -m grpc_tools.protoc -Iproto --plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy

# The tests start hundreds of processes, each of which would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint stubs check-stubs check-install check-release check-lowest check-windows bench faults release

demo: $(VENV)/.installed
	$(BIN)/gramfed demo

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

stubs: $(VENV)/.dev
	$(PROTOC) --python_out=proto --grpc_python_out=proto --mypy_out=quiet:proto proto/gramfed_proto/gramfed.proto

check-stubs: $(VENV)/.dev
	set -e; fresh=$$(mktemp -d); trap 'rm -r "$$fresh"' EXIT; \
	$(PROTOC) --python_out=$$fresh --grpc_python_out=$$fresh --mypy_out=quiet:$$fresh proto/gramfed_proto/gramfed.proto; \
	for stub in $$fresh/gramfed_proto/*; do diff -u proto/gramfed_proto/$${stub##*/} $$stub; done

release: $(VENV)/.dev
	bash .ci/release $(abspath $(BIN)) dist $(EXTRAS)

check-install: $(VENV)/.dev
	bash .ci/check-install $(abspath $(BIN))

check-release: $(VENV)/.dev
	bash .ci/check-release $(abspath $(BIN))

check-lowest: $(VENV)/.dev
	bash .ci/check-lowest $(abspath $(BIN))

check-windows: $(VENV)/.dev
	$(BIN)/mypy --platform win32
	bash .ci/check-windows $(abspath $(BIN))

bench: $(VENV)/.dev $(VENV)/.peers
	PEER_PYTHON=$(abspath $(VENV))/peers/bin/python $(BIN)/python benchmarks/speed.py

faults: $(VENV)/.dev
	$(BIN)/python benchmarks/faults.py
	$(BIN)/python benchmarks/faults.py --consortia --studies 50
	$(BIN)/python benchmarks/faults.py --mishaps --studies 20 --minutes 10
	$(BIN)/python benchmarks/links.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/simulation.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.peers: benchmarks/peers/requirements.txt | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/peers
	$(VENV)/peers/bin/pip install --quiet -r $<
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[test]"
	touch $@ $(VENV)/.installed

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.test $(VENV)/.installed
