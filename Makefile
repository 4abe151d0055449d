# Each target installs what it needs into $(VENV). ARGS is passed on, as in: make test ARGS="-k flask"

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo demo-asgi test test-examples test-cluster lint docs bench

help:
	@echo "make demo           serve the newsroom demo with Flask"
	@echo "make demo-asgi      serve it with Starlette"
	@echo "make test           run the tests"
	@echo "make test-examples  run the example applications' own tests"
	@echo "make test-cluster   start a Galera cluster and a PostgreSQL standby, and test on them"
	@echo "make lint           check style, types and the direction of imports"
	@echo "make docs           build the manual as a site, in build/site"
	@echo "make bench          run the benchmarks"

demo: $(VENV)/.has-demo
	$(BIN)/python -m demo_app flask $(ARGS)

demo-asgi: $(VENV)/.has-demo
	$(BIN)/python -m demo_app starlette $(ARGS)

# Many tests start an interpreter, and under PYTHONDONTWRITEBYTECODE each would compile the package again.
test: $(VENV)/.has-test
	@$(BIN)/python -m compileall -q acl_middleware adapters demo_app tests/support
	$(BIN)/python -m pytest --dist worksteal --numprocesses auto --maxprocesses 4 $(ARGS)

test-examples: $(VENV)/.has-test
	for app in $(wildcard examples/*/); do (cd $$app && $(abspath $(BIN))/python -m pytest $(ARGS)) || exit 1; done

test-cluster: $(VENV)/.has-test
	ACL_TEST_NO_SKIPS=1 $(BIN)/python -m pytest tests/cluster $(ARGS)

# mypy reads the frameworks and drivers that the tests install.
lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html
	@echo "Open build/site/index.html"

bench: $(VENV)/.has-test
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "Python 3.11 or later is needed. Name one, as in: make test PYTHON=python3.13" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
