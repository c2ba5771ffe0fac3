# Every target sets up what it needs in .venv. Only Python 3.11 or later is required.
PYTHON ?= python3
BIN := .venv/bin

export AWS_EC2_METADATA_DISABLED := true
# Or every process that a test starts would compile all that it imports, PyTorch included.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-torch bench-torch lint test-verbs test-stores interop soak bench bench-command clean
.PRECIOUS: .venv/has-% .cache/torch/has-%

demo: .venv/has-cli
	@$(BIN)/s3rdma demo $(if $(FILE),"$(FILE)")

test: .venv/has-test
	$(BIN)/pytest -q -n auto --cov

test-torch: .cache/torch/has-test-torch
	.cache/torch/bin/pytest -q tests_torch $(ARGS)

bench-torch: .cache/torch/has-bench-torch
	.cache/torch/bin/python -m benchmarks.tensors $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-verbs: .venv/has-test
	$(BIN)/python -m interop.verbs $(ARGS)

test-stores: .venv/has-test
	$(BIN)/python -m interop.stores $(ARGS)

interop: .venv/has-test
	$(BIN)/python -m interop.servers $(ARGS)

soak: .venv/has-test
	$(BIN)/python -m tests.faults.soak $(ARGS)

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-command: .venv/has-bench
	$(BIN)/python -m benchmarks.command $(ARGS)

clean:
	rm -rf .venv .cache dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv .venv

# .venv/has-test records that the extra "test" is installed.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

# PyTorch is large, so it has an environment of its own.
.cache/torch/has-%: pyproject.toml
	$(PYTHON) -m venv .cache/torch
	.cache/torch/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	@touch $@
