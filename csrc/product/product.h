// The one matrix product of the CPU kernels.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {

// C[m][n] (+)= sum_k A[m][k] B[k][n]. Entries of A are broadcast, so it has any strides and needs
// no packing. Rows of B and C are whole vectors.
struct Product {
  const float* a;
  i64 a_row, a_step;
  const float* b;
  i64 b_step;
  float* c;
  i64 c_row;
  i64 depth;  // at least 1
  bool accumulate;
  const float* bias = nullptr;  // added to every row, without `accumulate`
};

// The floats from one row of an attention's tile to the next. `multiply` is built for it too.
constexpr int kStride = 80;

// RowStride and StepStride repeat a_row and a_step where they are known, or are 0.
// It is built for <0, 1>, <1, 0> and <kStride, 1>.
template <int RowStride, int StepStride>
void multiply(const Product& p, i64 rows, i64 vectors);

}  // namespace tpp::TPP_TARGET
