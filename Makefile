PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
COMPILE := --compile-bytecode

.PHONY: install demo test lint wheel-check docs bench pins

install: $(INSTALLED)

# uv is several times quicker than pip here. Compiling now keeps every later start-up short.
$(INSTALLED): pyproject.toml requirements.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python $(COMPILE) -r requirements.txt -e .
	$(BIN)/python -m compileall -q liftloop liftloop/flows/ liftloop/schemas/ liftloop/tasks/ liftloop/warehouse/
	touch $@

demo: install
	$(BIN)/liftloop demo

test: install
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy liftloop
	$(BIN)/lint-imports

wheel-check: install
	bash .ci/check-wheel

docs: install
	$(BIN)/python -m docs.reference.generate

# The peers get an environment of their own, as they are no dependency of liftloop.
bench: install
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv/bench
	$(BIN)/uv pip install --quiet --python .venv/bench/bin/python --compile-bytecode -r benchmarks/requirements.txt -e .
	.venv/bench/bin/python -m benchmarks.peers
	.venv/bench/bin/python -m benchmarks.first_answer hillstrom 1m demo

pins: install
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml -o requirements.txt
