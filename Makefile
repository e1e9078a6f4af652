# The newest Python on the PATH or in pyenv, since that decides which JAX pip installs.
PYTHON ?= $(shell sh tools/find-python)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
OLDEST_JAX := 0.8.2
# The tests that lean most on the version of JAX.
NEAR_JAX := tests/jax tests/core tests/random/test_pinned.py tests/random/test_like_jax.py::test_signature
# Before JAX 0.12 the generator has other code on one device than on several.
GENERATOR := tests/random/test_pinned.py tests/jax/test_kernels.py tests/core/test_layout.py tests/core/test_shuffle.py

.PHONY: demo test test-quick test-all test-3.11 test-near-jax test-oldest faults coverage versions lint docs bench

demo: $(VENV)/.runtime
	$(BIN)/python examples/demo.py

test: versions
	$(PYTEST)

test-quick: versions
	$(PYTEST) -m "quick and not slow"

test-all: versions
	$(PYTEST) -m ""

coverage: versions
	COVERAGE_CORE=sysmon $(PYTEST) --cov jaxsim --cov-report term-missing:skip-covered

test-near-jax: versions
	$(PYTEST) $(NEAR_JAX)
	JAX_NUM_CPU_DEVICES=1 $(PYTEST) $(GENERATOR)

faults: versions
	$(BIN)/python -m tests.faults

test-3.11:
	@python=$$(sh tools/find-python 3.11); \
	if [ -z "$$python" ]; then printf '\n%s\n\n' "*** WARNING: NO TEST RAN. Python 3.11 is not installed, so its JAX is UNTESTED. ***"; \
	else $(MAKE) test-near-jax PYTHON="$$python" VENV=.venv-3.11; fi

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
