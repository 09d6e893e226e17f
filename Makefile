# PYTHON is a version or the path of an interpreter. uv finds it, or downloads it.
PYTHON ?= $(shell cat .python-version)
VENV ?= .venv
BIN = $(VENV)/bin
# A uv on PATH is used. Otherwise one is installed in .uv/.
UV ?= $(shell uv --version > /dev/null 2>&1 && command -v uv || echo .uv/bin/uv)
INSTALL = $(UV) pip install --quiet --python $(BIN)/python --only-binary :all: \
	--no-binary relaxbench --constraint requirements.lock
# Many tests wait for subprocesses, so three test processes keep two cores busy.
PYTEST = $(BIN)/pytest --numprocesses 3 --dist loadfile

.PHONY: run test test-all test-quick lint wheel-test lock

run: $(VENV)/.run
	$(BIN)/relaxbench run

test: $(VENV)/.compiled
	$(PYTEST) -m "not extended"

test-all: $(VENV)/.compiled
	$(PYTEST)

test-quick: $(VENV)/.compiled
	$(PYTEST) --quiet -m "not slow and not extended"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-test: | $(UV)
	UV=$(abspath $(UV)) PYTHON=$(PYTHON) bash .ci/try-install wheel "$(CURDIR)/.ci/small.toml"

lock: | $(UV)
	$(UV) pip compile pyproject.toml --all-extras --universal --upgrade --python-version $(PYTHON) \
		--no-header --no-annotate --quiet --output-file requirements.lock

# It runs in /, because here pyenv's python3 fails unless pyenv has the version in .python-version.
.uv/bin/uv:
	@cd / && { python3 -m pip install --quiet --only-binary :all: --target "$(CURDIR)/.uv" uv || \
		{ python3 -m venv "$(CURDIR)/.uv" && "$(CURDIR)/.uv/bin/pip" install --quiet --only-binary :all: uv; }; \
		} > /dev/null 2>&1 || \
		{ echo "Cannot install uv with python3 and pip: see https://docs.astral.sh/uv/" >&2; exit 2; }

# An environment of another Python is replaced. --seed adds pip, with which users install extras.
$(VENV)/.python: .python-version | $(UV)
	@UV_HTTP_RETRIES=0 $(UV) venv --quiet --clear --seed --python $(PYTHON) $(VENV) 2> /dev/null || \
		{ echo "Cannot find or download Python $(PYTHON): install it, or pass PYTHON=/path/to/python" >&2; exit 2; }
	@touch $@

$(VENV)/.run: pyproject.toml requirements.lock $(VENV)/.python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml requirements.lock $(VENV)/.python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.run

# Compiles the most used kernels once. Otherwise each test process would compile them concurrently.
$(VENV)/.compiled: $(VENV)/.dev $(shell find relaxbench -name '*.py')
	$(BIN)/relaxbench cluster lemma1 > /dev/null
	$(BIN)/relaxbench solve lemma1 --relaxation triangle-lp --objective linear --solver proximal > /dev/null
	@touch $@
