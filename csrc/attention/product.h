// The one matrix product of the attention kernels, blocked for registers.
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
  i64 depth;
  bool accumulate;
};

// 6 x 2 sums, two operands and a broadcast fit 16 registers; 6 x 4 fit AVX-512's 32.
constexpr int kProductRows = 6;
constexpr int kProductVectors = kLanes == 16 ? 4 : 2;

// RowStride and StepStride repeat a_row and a_step where they are known, or are 0.
template <int Rows, int Vectors, int RowStride, int StepStride>
TPP_INLINE void multiply_registers(const Product& p, i64 row, i64 column) {
  const i64 a_row = RowStride ? RowStride : p.a_row, a_step = StepStride ? StepStride : p.a_step;
  const i64 b_step = p.b_step, c_row = p.c_row;
  const float* a = p.a + row * a_row;
  const float* b = p.b + column;
  float* c = p.c + row * c_row + column;
  Vec sum[Rows][Vectors];
  TPP_UNROLL
  for (int m = 0; m < Rows; ++m) {
    TPP_UNROLL
    for (int n = 0; n < Vectors; ++n) sum[m][n] = Vec{};
  }
  i64 left = p.depth;
  do {
    Vec operand[Vectors];
    TPP_UNROLL
    for (int n = 0; n < Vectors; ++n) operand[n] = load(b + n * kLanes);
    TPP_UNROLL
    for (int m = 0; m < Rows; ++m) {
      const Vec factor = splat(a[m * a_row]);
      TPP_UNROLL
      for (int n = 0; n < Vectors; ++n) sum[m][n] += factor * operand[n];
    }
    a += a_step, b += b_step;
  } while (--left > 0);
  const bool accumulate = p.accumulate;
  TPP_UNROLL
  for (int m = 0; m < Rows; ++m, c += c_row) {
    TPP_UNROLL
    for (int n = 0; n < Vectors; ++n) {
      store(c + n * kLanes, accumulate ? sum[m][n] + load(c + n * kLanes) : sum[m][n]);
    }
  }
}

template <int Vectors, int... Strides>
__attribute__((noinline)) void multiply_columns(const Product& p, i64 rows, i64 column) {
  i64 row = 0;
  if constexpr (2 * Vectors <= kProductVectors) {
    for (; rows - row >= 12; row += 12) multiply_registers<12, Vectors, Strides...>(p, row, column);
  }
  // Eight rows go as 4 + 4: two rows alone are too few sums to hide the latency of an FMA.
  for (; rows - row >= kProductRows && rows - row != 8; row += kProductRows) {
    multiply_registers<kProductRows, Vectors, Strides...>(p, row, column);
  }
  for (; rows - row >= 4; row += 4) multiply_registers<4, Vectors, Strides...>(p, row, column);
  if (rows - row >= 2) multiply_registers<2, Vectors, Strides...>(p, row, column), row += 2;
  if (row < rows) multiply_registers<1, Vectors, Strides...>(p, row, column);
}

// `p.depth` must be at least 1.
template <int... Strides>
void multiply(const Product& p, i64 rows, i64 vectors) {
  i64 n = 0;
  for (; vectors - n >= kProductVectors; n += kProductVectors) {
    multiply_columns<kProductVectors, Strides...>(p, rows, n * kLanes);
  }
  if (vectors - n >= 2) multiply_columns<2, Strides...>(p, rows, n * kLanes), n += 2;
  if (n < vectors) multiply_columns<1, Strides...>(p, rows, n * kLanes);
}

}  // namespace tpp::TPP_TARGET
