"""csrc/common/launch.cuh, built against a stand-in that keeps a last error as CUDA's runtime does."""

import shutil
import subprocess
from pathlib import Path

from tests.helpers import skip_unless_required

RUNTIME = """
#define __global__
#define __grid_constant__
#define __launch_bounds__(threads)
using cudaError_t = int;
using cudaStream_t = void*;
constexpr int cudaSuccess = 0;
inline struct { int x; } blockIdx, gridDim, threadIdx, blockDim;
inline int last_error = 0;
inline int cudaGetLastError() { int error = last_error; last_error = 0; return error; }
inline const char* cudaGetErrorString(int) { return "invalid device"; }
inline int cudaSetDevice(int index) { return index > 0 ? last_error = 1 : 0; }
template <class... Arguments> int cudaLaunchKernel(Arguments...) { return 0; }
"""
PROGRAM = """
#include <cstdio>
#include "common/launch.cuh"
struct Body { void operator()(tpp::gpu::Thread) const {} };
void launch_on(int index) {
  tpp::Device device{};
  device.index = index;
  try {
    tpp::gpu::launch(Body{}, tpp::gpu::LaunchShape(1, 0), device);
    std::printf("launched; ");
  } catch (const std::runtime_error& error) {
    std::printf("%s; ", error.what());
  }
}
int main() {
  launch_on(9);
  std::printf("left %d; ", last_error);
  last_error = 1;  // someone else's
  launch_on(0);
}
"""


def test_an_error_is_cleared_and_only_its_own_launch_is_blamed(tmp_path):
    if shutil.which("c++") is None:
        skip_unless_required("no C++ compiler")
    (tmp_path / "cuda_runtime.h").write_text(RUNTIME)
    (tmp_path / "main.cpp").write_text(PROGRAM)
    sources = Path(__file__).parents[2] / "csrc"
    command = ["c++", "-std=c++17", "-DTPP_TARGET=gpu", "-I.", f"-I{sources}", "main.cpp"]
    subprocess.run(command, cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], text=True)
    assert printed == "CUDA: invalid device; left 0; launched; "
