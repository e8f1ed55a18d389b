# Every target sets up .venv first. TORCH is installed before the package, since an unpinned
# torch is a download of several GB.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
DATA ?= runs/hawkes.csv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
SOURCES := $(shell find csrc -type f)
BUILD := TORCH_CUDA_ARCH_LIST="$${TORCH_CUDA_ARCH_LIST:-8.0;9.0+PTX}" \
  TPPKERNELS_STRICT=1 TPPKERNELS_WIDE=1 $(BIN)/python setup.py -q build_ext --inplace

.PHONY: demo test lint sanitize speed accuracy

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q '$(TORCH)' 'setuptools>=77' pybind11 ninja
	CXX=none NVCC=none $(BIN)/pip install -q --no-build-isolation -e '.[test]'
	touch $@

$(VENV)/.built: $(VENV)/.ready setup.py $(SOURCES)
	$(BIN)/python setup.py -q build_ext --inplace
	touch $@

$(VENV)/.peers: $(VENV)/.ready
	$(BIN)/pip install -q numba pytest-benchmark omegaconf
	$(BIN)/pip install -q --no-deps easy-tpp==0.3.0
	touch $@

runs/hawkes.csv: | $(VENV)/.built
	$(BIN)/tppkernels simulate --out $@

demo: $(VENV)/.built $(filter runs/hawkes.csv,$(DATA))
	$(BIN)/tppkernels fit '$(DATA)' --out runs/demo --overwrite
	$(BIN)/tppkernels evaluate runs/demo
	$(BIN)/tppkernels report runs/demo

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(SOURCES)
	$(BIN)/mypy

test: lint $(VENV)/.peers
	$(BUILD)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# Builds into a copy, so that the checkout keeps its ordinary build.
sanitize: $(VENV)/.ready
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r csrc tppkernels python_models tests setup.py pyproject.toml README.md LICENSE build/sanitize
	cd build/sanitize && TPPKERNELS_STRICT=1 NVCC=none LDFLAGS=-fsanitize=address,undefined \
	  CXXFLAGS='-O1 -g1 -w -fsanitize=address,undefined -fno-sanitize-recover=all' \
	  python setup.py -q build_ext --inplace
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 TPPKERNELS_SHARED=$(abspath ../shared) \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  python -m pytest -q tests/ops --ignore=tests/ops/gpu -k 'not compile and not memory and not callback'

speed: $(VENV)/.built $(VENV)/.peers
	$(BIN)/python -m bench.speed

accuracy: $(VENV)/.built
	$(BIN)/python -m bench.accuracy
