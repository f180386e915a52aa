# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# Bytecode is written on first import: the tests start many processes, but import few modules.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-oldest test-slurm lint wheel docs bench bench-long paper

demo: .venv/core
	$(BIN)/jcc solve jobs/slit.toml

# Three tests run at a time on two cores, as those with servers often wait.
# The tests' files stay only after a failure.
SUITE = scratch=$$(mktemp -d) && HYPOTHESIS_STORAGE_DIRECTORY="$$scratch/hypothesis" \
	XDG_CACHE_HOME="$$scratch/cache" XDG_CONFIG_HOME="$$scratch/config" \
	$(<D)/bin/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder \
	--basetemp "$$scratch/tests" $(SELECTION) \
	&& rm -rf "$$scratch"

test: .venv/dev
	$(SUITE)

test-quick: SELECTION = -m "not slow"
test-quick: .venv/dev
	$(SUITE)

# With a cache of compiled code of its own, which the other numba would overwrite.
test-oldest: export NUMBA_CACHE_DIR = $(CURDIR)/.venv-oldest/numba
test-oldest: .venv-oldest/dev
	$(SUITE)

# Needs root, and Slurm and munge from Debian.
test-slurm: .venv/dev
	$(BIN)/pytest tests/service/on_slurm.py

lint: .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/dev
	$(BIN)/python .ci/check_installs.py

docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo Open build/site/index.html

bench: .venv/bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.sizes paper medium
	$(BIN)/python -m benchmarks.gaussian rates

bench-long: .venv/dev .venv/bench .venv/peers
	$(BIN)/python -m benchmarks.sizes paper medium fine
	$(BIN)/python -m benchmarks.schedule
	$(BIN)/python -m benchmarks.tiles slabs tenfold kernel
	$(BIN)/python -m benchmarks.share
	$(BIN)/python -m benchmarks.service
	$(BIN)/python -m benchmarks.gaussian ways large coupled budgets largest
	$(BIN)/python -m benchmarks.guarantees
	$(BIN)/python -m benchmarks.certificates
	$(BIN)/python -m benchmarks.certificates --refine --jobs 100
	$(BIN)/python -m benchmarks.enclosures
	$(BIN)/python -m benchmarks.proof
	$(BIN)/python -m benchmarks.sampling
	$(BIN)/python -m benchmarks.defaults
	$(BIN)/python -m benchmarks.refinement
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.embedded
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.tails

paper: .venv/core
	$(BIN)/python -m benchmarks.paper

# The pip that comes with Python 3.11 takes twice as long over these packages.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(INSTALL) 'pip>=26'

.venv/core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile -e '.[dev,rl,s3]'
	@touch $@ .venv/core

.venv/docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile -e '.[docs]'
	@touch $@ .venv/core

.venv-oldest/dev: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		-r constraints-oldest.txt -e '.[rl,s3]'
	@touch $@

# Storm has wheels for few platforms; without it, its comparison is left out.
.venv/bench: .venv/core
	-$(INSTALL) -e '.[bench]'
	@touch $@

# CasADi apart from the rest of the bench extra, so that it installs where Storm does not.
.venv/peers: .venv/dev
	$(INSTALL) casadi
	@touch $@
