PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench accuracy verify

demo: .venv/with-plot
	$(BIN)/python examples/demo.py

test: .venv/with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

accuracy: .venv/with-test
	$(BIN)/python -m benchmarks.accuracy > docs/accuracy.md

verify: .venv/with-test
	$(BIN)/python -m benchmarks.verify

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
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
