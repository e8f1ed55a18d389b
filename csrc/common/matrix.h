// A small matrix that a kernel owns, in rows of whole vectors.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {

// Rounds up to whole vectors.
inline i64 padded(i64 width) { return ceil_div(width, kLanes) * kLanes; }

// A short row copy; a call to memcpy would cost more than the copy.
TPP_INLINE void copy_row(float* to, const float* from, i64 count, float factor = 1.0f) {
  i64 d = 0;
  for (; d + kLanes <= count; d += kLanes) store(to + d, load(from + d) * factor);
  for (; d < count; ++d) to[d] = from[d] * factor;
}

// `count` is a multiple of the lanes.
TPP_INLINE void add_row(float* to, const float* from, i64 count) {
  for (i64 d = 0; d < count; d += kLanes) store(to + d, load(to + d) + load(from + d));
}

// A new matrix holds zeros.
class Matrix {
 public:
  explicit Matrix(i64 rows = 0, i64 width = 0) : stride_(padded(width)), cells_(rows * stride_) {
    std::fill_n(cells_.get(), rows * stride_, 0.0f);
  }

  i64 stride() const { return stride_; }
  i64 vectors() const { return stride_ / kLanes; }
  float* row(i64 n = 0) const { return &cells_[n * stride_]; }

 private:
  i64 stride_;
  Buffer<float> cells_;
};

}  // namespace tpp::TPP_TARGET
