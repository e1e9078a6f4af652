# The newest Python on the PATH or in pyenv, since that decides which JAX pip installs.
PYTHON ?= $(shell sh tools/find-python)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
OLDEST_JAX := 0.8.2
# The tests that lean most on the version of JAX.
QUICK := tests/jax_inside tests/core tests/random/test_pinned.py tests/random/test_like_jax.py::test_signature

.PHONY: demo test test-docs test-all test-quick test-3.11 test-oldest versions lint docs bench

demo: $(VENV)/.runtime
	$(BIN)/python examples/demo.py

test: versions
	$(PYTEST) --ignore tests/test_docs.py

test-docs: versions
	$(PYTEST) tests/test_docs.py

test-all: versions
	$(PYTEST) -m ""

test-quick: versions
	$(PYTEST) $(QUICK)

test-3.11:
	@python=$$(sh tools/find-python 3.11); \
	if [ -z "$$python" ]; then echo "no Python 3.11 here, so its JAX is not tested"; \
	else $(MAKE) test-quick PYTHON="$$python" VENV=.venv-3.11; fi

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)"

versions: $(VENV)/.tools
	@$(BIN)/python -c 'import jax, platform; print("Python", platform.python_version(), "and JAX", jax.__version__)'

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.tools
	$(BIN)/python -m sphinx -q -W --keep-going -E docs build/docs
	@echo "open build/docs/index.html"

bench: $(VENV)/.runtime
	$(BIN)/python -m benchmarks

# An environment that another Python made is made again.
MADE_BY := $(VENV)/.python-$(shell "$(PYTHON)" -c 'import platform; print(platform.python_version())')
$(MADE_BY):
	@test -n "$(PYTHON)" || { echo "jaxsim needs Python 3.11 or later; set PYTHON="; exit 1; }
	"$(PYTHON)" -m venv --clear $(VENV)
	touch $@

$(VENV)/.runtime: pyproject.toml $(MADE_BY)
	$(BIN)/python -m pip install -q -e . $(PINS)
	touch $@

$(VENV)/.tools: pyproject.toml $(MADE_BY)
	$(BIN)/python -m pip install -q -e ".[test,docs]" $(PINS)
	touch $@
