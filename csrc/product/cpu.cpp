// Blocked for registers.
#include "product/product.h"

namespace tpp::TPP_TARGET {
namespace {

// 6 x 2 sums, two operands and a broadcast fit 16 registers; 6 x 4 fit AVX-512's 32.
constexpr int kProductRows = 6;
constexpr int kProductVectors = kLanes == 16 ? 4 : 2;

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
  if (p.accumulate || p.bias) {
    const float* addend = p.accumulate ? c : p.bias + column;
    const i64 addend_row = p.accumulate ? c_row : 0;
    TPP_UNROLL
    for (int m = 0; m < Rows; ++m, addend += addend_row) {
      TPP_UNROLL
      for (int n = 0; n < Vectors; ++n) sum[m][n] += load(addend + n * kLanes);
    }
  }
  TPP_UNROLL
  for (int m = 0; m < Rows; ++m, c += c_row) {
    TPP_UNROLL
    for (int n = 0; n < Vectors; ++n) store(c + n * kLanes, sum[m][n]);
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

}  // namespace

template <int RowStride, int StepStride>
void multiply(const Product& p, i64 rows, i64 vectors) {
  i64 n = 0;
  for (; vectors - n >= kProductVectors; n += kProductVectors) {
    multiply_columns<kProductVectors, RowStride, StepStride>(p, rows, n * kLanes);
  }
  if (vectors - n >= 2) multiply_columns<2, RowStride, StepStride>(p, rows, n * kLanes), n += 2;
  if (n < vectors) multiply_columns<1, RowStride, StepStride>(p, rows, n * kLanes);
}

template void multiply<0, 1>(const Product&, i64, i64);
template void multiply<1, 0>(const Product&, i64, i64);
template void multiply<kStride, 1>(const Product&, i64, i64);

}  // namespace tpp::TPP_TARGET
