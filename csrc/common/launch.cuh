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
  i64 block;
  i64 blocks;
  i64 index;  // within its block
  i64 block_size;

  TPP_INLINE i64 id() const { return block * block_size + index; }
  TPP_INLINE i64 count() const { return blocks * block_size; }
};

// Threads stride over the items, so the grid, and with it the working memory, stays bounded.
struct LaunchShape {
  static constexpr i64 kBlockSize = 128;
  static constexpr i64 kMaxBlocks = 2048;
  static constexpr i64 kMaxScratchBytes = i64{1} << 28;

  i64 blocks;
  i64 block_size;
  i64 scratch_bytes;

  LaunchShape(i64 items, i64 bytes_per_thread) {
    const i64 affordable = kMaxScratchBytes / std::max<i64>(bytes_per_thread, 1);
    const i64 threads = clamp(std::min(items, affordable), 1, kBlockSize * kMaxBlocks);
    block_size = std::min(threads, kBlockSize);
    blocks = ceil_div(threads, block_size);
    scratch_bytes = blocks * block_size * bytes_per_thread;
  }

  // For items that take a whole block each: see team.cuh.
  static LaunchShape of_teams(i64 items, i64 bytes_per_team) {
    const i64 teams = clamp(std::min(items, kMaxScratchBytes / bytes_per_team), 1, kMaxBlocks);
    LaunchShape shape(teams * kBlockSize, 0);
    shape.scratch_bytes = teams * bytes_per_team;
    return shape;
  }
};

template <class Body>
__global__ void __launch_bounds__(LaunchShape::kBlockSize)
    run_body(const __grid_constant__ Body body) {
  Thread thread;
  thread.block = blockIdx.x;
  thread.blocks = gridDim.x;
  thread.index = threadIdx.x;
  thread.block_size = blockDim.x;
  body(thread);
}

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // clears it, or whoever asks next would take it for their own
  throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

template <class Body>
void launch(const Body& body, const LaunchShape& shape, const Device& device) {
  if (device.scratch_bytes < shape.scratch_bytes) {
    throw std::invalid_argument("too little scratch memory");
  }
  if (device.index < 0) {
    // Backwards, so that a body that relies on the order of threads is found out.
    for (i64 id = shape.blocks * shape.block_size - 1; id >= 0; --id) {
      Thread thread;
      thread.block = id / shape.block_size;
      thread.blocks = shape.blocks;
      thread.index = id % shape.block_size;
      thread.block_size = shape.block_size;
      body(thread);
    }
    return;
  }
  check(cudaSetDevice(device.index));
  const auto stream = static_cast<cudaStream_t>(device.stream);
  void* arguments[] = {const_cast<Body*>(&body)};
  // Unlike <<<...>>>, this gives the status of this launch alone.
  check(cudaLaunchKernel(run_body<Body>, shape.blocks, shape.block_size, arguments, 0, stream));
}

}  // namespace tpp::TPP_TARGET
