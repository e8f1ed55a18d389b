// Launches a kernel body on a GPU, or runs it on the host over the same grid.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "common/device.h"

namespace tpp::TPP_TARGET {

// A thread's place in the grid.
struct Thread {
  i64 block, blocks, index, block_size;
  TPP_INLINE i64 id() const { return block * block_size + index; }
  TPP_INLINE i64 count() const { return blocks * block_size; }
};

// Threads stride over the items, so the grid, and with it the working memory, stays bounded.
struct LaunchShape {
  static constexpr i64 kBlockSize = 128, kMaxBlocks = 2048, kMaxScratchBytes = i64{1} << 28;
  i64 blocks, block_size, scratch_bytes;

  LaunchShape(i64 items, i64 bytes_per_thread) {
    const i64 affordable = kMaxScratchBytes / std::max<i64>(bytes_per_thread, 1);
    const i64 threads = clamp(std::min(items, affordable), 1, kBlockSize * kMaxBlocks);
    block_size = std::min(threads, kBlockSize);
    blocks = ceil_div(threads, block_size);
    scratch_bytes = blocks * block_size * bytes_per_thread;
  }
};

template <class Body>
__global__ void __launch_bounds__(LaunchShape::kBlockSize)
    run_body(const __grid_constant__ Body body) {
  body(Thread{blockIdx.x, gridDim.x, threadIdx.x, blockDim.x});
}

inline void check(cudaError_t status) {
  if (status != cudaSuccess)
    throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

template <class Body>
void launch(const Body& body, const LaunchShape& shape, const Device& device) {
  if (device.scratch_bytes < shape.scratch_bytes)
    throw std::invalid_argument("too little scratch memory");
  if (device.index < 0) {
    // Backwards, so that a body that relies on the order of threads is found out.
    for (i64 id = shape.blocks * shape.block_size - 1; id >= 0; --id) {
      const i64 block = id / shape.block_size;
      const i64 index = id % shape.block_size;
      body(Thread{block, shape.blocks, index, shape.block_size});
    }
    return;
  }
  check(cudaSetDevice(device.index));
  const auto stream = static_cast<cudaStream_t>(device.stream);
  run_body<<<shape.blocks, shape.block_size, 0, stream>>>(body);
  check(cudaGetLastError());
}

}  // namespace tpp::TPP_TARGET
