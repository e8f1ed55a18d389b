// Where a CUDA kernel runs. Python owns the stream and the working memory.
#pragma once

#include "common/view.h"

namespace tpp {

struct Device {
  int index;  // negative: simulate the grid on the host, on host memory
  void* stream;
  void* scratch;
  i64 scratch_bytes;
};

}  // namespace tpp
