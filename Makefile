# Every target sets up VENV first, with the torch that TORCH names.
# With FLOORS=1, every dependency is installed at the least version that pyproject.toml allows.
PYTHON ?= python3
TORCH ?= $(if $(FLOORS),torch==2.10.0,torch==2.13.0)
VENV ?= .venv
DATA ?= runs/hawkes.csv
# The Python and torch of the GPU machine that `make gpu-kit` is for, and its GPU.
GPU_PYTHON ?= python3.12
GPU_TORCH ?= torch==2.11.0
GPU_ARCH ?= sm_90
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
# Without cached bytecode, each process that a test starts would compile torch's sources again.
unexport PYTHONDONTWRITEBYTECODE
SOURCES := $(shell find csrc -type f)
PIP := $(BIN)/pip install -q --no-compile
# $(call install,EXTRA) installs the dependencies, and those of an extra if one is named.
install = $(BIN)/python -c 'import tomllib; \
  project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
  print(*project["dependencies"], *project["optional-dependencies"].get("$(1)", []), sep="\n")' \
  $(if $(FLOORS),| sed 's/>=/==/') | $(PIP) -r /dev/stdin
# Without AVX-512, the 16-lane code is built for baseline instructions, so that it is still tested.
WIDE := $(shell grep -qs avx512f /proc/cpuinfo && echo 0 || echo 1)

.PHONY: demo test docs pictures lint strict sanitize fuzz speed accuracy gpu-kit

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) '$(TORCH)' 'setuptools>=77' pybind11 ninja
	CXX=none NVCC=none $(PIP) --no-build-isolation --no-deps -e .
	touch $@

# Dependencies are installed apart from the package, so that this can run beside the build.
$(VENV)/.ready: $(VENV)/.base
	$(call install)
	touch $@

# CUDA builds of torch bring different versions of Triton, so the tests use an older one too.
$(VENV)/.tools: $(VENV)/.ready
	$(call install,test)
	$(PIP) --no-deps easy-tpp==0.3.0
	[ "$$(uname)" != Linux ] || $(PIP) --no-deps --upgrade --target $(VENV)/triton-3.6 'triton==3.6.*'
	touch $@

$(VENV)/.docs: $(VENV)/.ready
	$(call install,docs)
	touch $@

$(VENV)/.built: $(VENV)/.base setup.py $(SOURCES) | $(VENV)/.ready
	$(BIN)/python setup.py -q build_ext --inplace
	touch $@

runs/hawkes.csv: | $(VENV)/.built
	$(BIN)/tppkernels simulate --until 60 --out $@

demo: $(VENV)/.built $(filter runs/hawkes.csv,$(DATA))
	$(BIN)/tppkernels fit '$(DATA)' --out runs/demo --overwrite
	$(BIN)/tppkernels evaluate runs/demo
	$(BIN)/tppkernels forecast runs/demo '$(DATA)' --events 1 --out runs/demo/next.csv --overwrite
	$(BIN)/tppkernels report runs/demo
	$(BIN)/tppkernels backtest '$(DATA)' --out runs/demo/backtest.html --overwrite

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Runs the manual, and keeps the pictures that its tutorials draw.
pictures: $(VENV)/.built $(VENV)/.tools
	$(BIN)/pytest -q tests/test_examples.py -k tutorial --keep-pictures

# The type stubs of the oldest libraries have faults of their own, so FLOORS=1 leaves mypy out.
lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(SOURCES)
	$(if $(FLOORS),,$(BIN)/mypy)

strict: $(VENV)/.base
	TORCH_CUDA_ARCH_LIST="$${TORCH_CUDA_ARCH_LIST:-8.0+PTX}" TPPKERNELS_STRICT=1 TPPKERNELS_WIDE=$(WIDE) \
	  $(BIN)/python setup.py -q build_ext --inplace

test:
	$(MAKE) -j2 lint strict
	$(MAKE) docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder --durations=25

# Builds into a copy, so that the checkout keeps its ordinary build.
sanitize: $(VENV)/.tools
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r csrc tppkernels python_models tests setup.py pyproject.toml README.md LICENSE build/sanitize
	cd build/sanitize && TPPKERNELS_STRICT=1 NVCC=none LDFLAGS=-fsanitize=address,undefined \
	  CXXFLAGS='-O1 -g1 -w -fsanitize=address,undefined -fno-sanitize-recover=all' \
	  python setup.py -q build_ext --inplace
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 TPPKERNELS_SHARED=$(abspath $(wildcard ../shared)) \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  python -m pytest -q tests/ops --ignore=tests/ops/gpu -k 'not compile and not memory and not callback'

fuzz: $(VENV)/.built $(VENV)/.tools
	$(BIN)/python -m tests.data.fuzz

speed: $(VENV)/.built $(VENV)/.tools
	$(BIN)/python -m bench.targets
	$(BIN)/python -m bench.speed
	$(BIN)/python -m bench.chart

accuracy: $(VENV)/.built
	$(BIN)/python -m bench.accuracy
	$(BIN)/python -m bench.recovery
	$(BIN)/python -m bench.spikes
	$(BIN)/python -m bench.etas
	$(BIN)/python -m bench.long_series
	$(BIN)/python -m bench.backtests
	$(BIN)/python -m bench.rolling
	$(BIN)/python -m bench.totals
	$(BIN)/python -m bench.observation remaining billed

# It has only what the kit expects of the GPU machine, so a rehearsal in it proves the kit.
.venv-gpu/.ready:
	$(GPU_PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install -q '$(GPU_TORCH)' numpy scipy pyarrow matplotlib huggingface_hub
	touch $@

gpu-kit: .venv-gpu/.ready
	.venv-gpu/bin/python -m bench.gpu.kit --gpu $(GPU_ARCH) $(if $(TAXI),--data '$(TAXI)')
