PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The install leaves compiling to the first import, so that must be allowed to keep its work.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint docs notebooks notebooks-quick install-check validate figures bench stale ecosystem causalpy

demo: $(VENV)/.examples
	$(BIN)/python -m models.engel

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m slow

# The lowest versions that pyproject.toml allows. They need Python 3.11.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable . --all-extras --requirements pyproject.toml
	.venv-lowest/bin/python -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is built from the source as text, so its tools have an environment of their own.
docs: .venv-docs/bin/mkdocs
	rm -rf output/pages
	mkdir -p output/pages/notebooks
	cp -R README.md CHANGELOG.md CONTRIBUTING.md docs output/pages
	cp notebooks/*.ipynb output/pages/notebooks
	.venv-docs/bin/mkdocs build --strict

.venv-docs/bin/mkdocs:
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/python -m pip install --quiet --no-compile 'mkdocs>=1.6,<2' 'mkdocs-material>=9.6,<10' 'mkdocstrings-python>=2,<3' 'mkdocs-jupyter>=0.26,<0.27'

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

notebooks-quick: $(VENV)/.dev
	$(BIN)/python notebooks/run.py --quick

install-check:
	PYTHON=$(PYTHON) .ci/install-check

validate: $(VENV)/.dev
	$(BIN)/python -m validation

figures: $(VENV)/.dev
	$(BIN)/python -m validation contaminated independence sigma readme tutorial tutorial_mend

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

# Libraries built on PyMC, in an environment of their own. They need Python 3.12 or later.
ecosystem:
	$(PYTHON) -m venv .venv-ecosystem
	.venv-ecosystem/bin/python -m pip install --quiet --editable '.[bambi,stan,examples]' --requirement validation/gallery/ecosystem.txt
	.venv-ecosystem/bin/python -m pytest -q --noconftest validation/gallery/test_ecosystem.py
	.venv-ecosystem/bin/python -m validation ecosystem

# CausalPy needs PyMC 5, and so Python 3.11.
causalpy:
	$(PYTHON) -m venv .venv-causalpy
	.venv-causalpy/bin/python -m pip install --quiet --editable '.[bambi,stan,examples]' 'causalpy>=0.9' 'pymc<6'
	.venv-causalpy/bin/python -m validation causalpy

# make stale TABLES="check flags" replays only those.
stale: $(VENV)/.dev
	@$(BIN)/python -m validation.stale $(TABLES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "acss_ppl needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
