PYTHON ?= python3
BIN := .venv/bin
# The newest JAX needs Python 3.12 or later.
NEWER_PYTHON ?= $(shell for python in python3.14 python3.13 python3.12 $(HOME)/.pyenv/versions/3.1[2-9]*/bin/python; \
	do "$$python" -c "" 2>/dev/null && echo "$$python" && break; done)
OLDEST_JAX := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
# Most of the modules that it installs are never imported, so it need not compile them.
INSTALL := -m pip install --quiet --no-compile
PYTEST := -m pytest -q -n 2 --dist worksteal
QUICK := -m "not slow and not optimised"
CONTRACT := tests/test_contract.py tests/test_composition.py tests/test_battery.py
GRADIENTS := tests/_autodiff tests/methods/test_expectation.py \
	$(addprefix tests/distributions/,base/test_expect.py families/test_slopes.py)
TABLES := tests/distributions/custom
# The counts of kernels in docs/devices.md are those of this version's compilers.
ACCELERATOR_JAX ?= 0.12.1
COMPILERS ?= gpu tpu
.PHONY: demo test test-slow test-optimised test-newest test-oldest has-newer-python docs lint \
	bench accuracy battery verify accelerators

demo: .venv/with-plot
	$(BIN)/python examples/demo.py

test: .venv/with-test
	$(BIN)/python $(PYTEST) $(QUICK)

test-slow: .venv/with-test
	$(BIN)/python $(PYTEST) -m "slow and not optimised"

# Compiled as users' programs are: the marked tests, and the contract once more.
test-optimised: .venv/with-test
	XLA_FLAGS= $(BIN)/python $(PYTEST) -m "optimised or contract"

test-newest: has-newer-python
	$(NEWER_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python $(INSTALL) --upgrade jax --editable ".[test]"
	.venv-newest/bin/python $(PYTEST) -m "newest or not (slow or optimised)" \
		$(CONTRACT) $(GRADIENTS) $(TABLES) tests/_jax tests/random tests/interop

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python $(INSTALL) jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX) \
		--editable ".[test]"
	.venv-oldest/bin/python $(PYTEST) $(QUICK) $(CONTRACT)

has-newer-python:
	@test -n "$(NEWER_PYTHON)" || { echo "Set NEWER_PYTHON to a Python of 3.12 or later."; exit 1; }

docs: .venv/with-docs
	$(BIN)/mkdocs build --strict

accuracy: .venv/with-test
	$(BIN)/python -m benchmarks.accuracy > docs/accuracy.md

# To compare with another commit: make battery AT=c86a1c3
battery: .venv/with-test
	$(BIN)/python -m benchmarks.battery $(if $(AT),--at $(AT))

verify: .venv/with-test
	$(BIN)/python -m benchmarks.verify

# For fewer rows: make accelerators ROWS=--quick, or ROWS="gamma sobol"
accelerators: has-newer-python
	$(NEWER_PYTHON) -m venv .venv-accelerators
	.venv-accelerators/bin/python $(INSTALL) jax==$(ACCELERATOR_JAX) --editable . \
		$(if $(filter gpu,$(COMPILERS)),"jax[cuda12-local]" nvidia-cuda-nvcc-cu12)
# Not every system has libtpu. The table then says that nothing was compiled for a TPU.
	-$(if $(filter tpu,$(COMPILERS)),.venv-accelerators/bin/python $(INSTALL) "jax[tpu]==$(ACCELERATOR_JAX)")
	PYTHONPATH=tests .venv-accelerators/bin/python -m benchmarks.accelerators $(ROWS) \
		--compilers $(COMPILERS)

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.run

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that a target installs only what it needs.
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
