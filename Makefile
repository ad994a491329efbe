# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST_ARGS ?=
# Processes for the tests; 0 runs them in pytest's own. They share the cores, so idle BLAS and OpenMP threads must sleep.
JOBS ?= auto
# The markers that `test-slow` selects.
SLOW ?= slow
PYTEST = OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n $(JOBS) --maxprocesses 4 --dist worksteal
# What pip installs before the extra `ecg`. Name a CPU build here to be spared gigabytes of CUDA.
TORCH ?= torch
# `manual` needs Python 3.13 or later for the newest scanpy, and 3.12 or earlier for umap-learn's fastest search.
PEERS_PYTHON ?= python3.14
RINND_PYTHON ?= python3.12

.PHONY: demo test test-slow test-browser test-ecg test-lowest test-install lint docs data tutorials benchmark manual clean

demo: $(VENV)/.base
	$(BIN)/scml-sc demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m "$(SLOW)" $(PYTEST_ARGS)

# The tests of pl.explore, which the two above skip without the extra `dev`. They need `chromium` on the PATH.
test-browser: $(VENV)/.dev
	SCML_REQUIRE_BROWSER=1 $(BIN)/python -m pytest tests/pl/test_explore*.py $(PYTEST_ARGS)

# The tests of tutorials/ecg.ipynb, which they skip without the extra `ecg`.
test-ecg: $(VENV)/.test $(VENV)/.ecg
	SCML_REQUIRE_ECG=1 $(BIN)/python -m pytest tests/ecg tests/tutorials/test_ecg.py $(PYTEST_ARGS)

# All tests, slow ones too, with every dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)-lowest/.lowest
	$(VENV)-lowest/bin/python -m pytest $(PYTEST_ARGS)

# Installs a wheel and the last commit into empty environments, and runs the demo and the README's example there.
test-install: $(VENV)/.dev
	$(BIN)/python .ci/check_install.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.ci $(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

data: $(VENV)/.base
	$(BIN)/python -m scml_sc.datasets data

tutorials: data $(VENV)/.tutorials $(VENV)/.ecg
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace tutorials/*.ipynb

benchmark: $(VENV)/.base
	$(BIN)/python benchmarks/compare.py simulated:30000

# Measures the manual's tables and draws its figures, from the real data in DATA. PARTS names some of them.
manual: $(VENV)-peers/.peers $(VENV)-umap/.umap
	UMAP_PYTHON=$(VENV)-umap/bin/python $(VENV)-peers/bin/python benchmarks/manual.py \
		"$(or $(DATA),$(error Name the data: make manual DATA=folder))" $(PARTS)

clean:
	rm -rf $(VENV) $(VENV)-lowest $(VENV)-peers $(VENV)-umap docs/_build docs/generated scml_demo.h5ad scml_demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.tutorials: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(VENV)/.ecg: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[ecg]"
	touch $@

$(VENV)-lowest/.lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lowest_versions.py > $(@D)/lowest.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/lowest.txt --editable ".[test]"
	touch $@

$(VENV)-peers/.peers: pyproject.toml benchmarks/requirements.txt
	$(PEERS_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[dask,explore,vst]" --requirement benchmarks/requirements.txt
	touch $@

$(VENV)-umap/.umap:
	$(RINND_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet anndata "umap-learn[rinnd]>=0.6"
	touch $@
