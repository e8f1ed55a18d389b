// The matrix product, cut into blocks of C whose sums fit in registers.
#include "product/product.h"

namespace tpp::TPP_TARGET {
namespace {

// 6 x 2 sums, two operands and a broadcast fit 16 registers; 6 x 4 fit AVX-512's 32.
constexpr int kProductRows = 6;
constexpr int kProductVectors = kLanes == 16 ? 4 : 2;

// The floats from A[m][k] to A[m + 1][k].
template <Layout LayoutOfA>
TPP_INLINE i64 row_stride_of(const Strided<const float>& a) {
  if (LayoutOfA == Layout::kTransposed) return 1;
  return LayoutOfA == Layout::kTile ? kTileStride : a.stride;
}

// The block of C that starts at this row and column.
template <int Rows, int Vectors, Layout LayoutOfA>
TPP_INLINE void multiply_registers(const Product& product, i64 row, i64 column) {
  const i64 a_row = row_stride_of<LayoutOfA>(product.a);
  const i64 a_step = LayoutOfA == Layout::kTransposed ? product.a.stride : 1;
  const i64 b_step = product.b.stride;
  const i64 c_row = product.c.stride;
  const float* a = product.a.data + row * a_row;
  const float* b = product.b.data + column;
  float* c = product.c.data + row * c_row + column;
  Vec sum[Rows][Vectors];
  TPP_UNROLL
  for (int m = 0; m < Rows; ++m) {
    TPP_UNROLL
    for (int n = 0; n < Vectors; ++n) sum[m][n] = Vec{};
  }
  i64 steps_left = product.depth;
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
    a += a_step;
    b += b_step;
  } while (--steps_left > 0);
  if (product.accumulate || product.bias) {
    const float* addend = product.accumulate ? c : product.bias + column;
    const i64 addend_row = product.accumulate ? c_row : 0;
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

// All rows of C, in `Vectors` vectors from this column.
template <int Vectors, Layout LayoutOfA>
__attribute__((noinline)) void multiply_columns(const Product& product, i64 rows, i64 column) {
  i64 row = 0;
  if constexpr (2 * Vectors <= kProductVectors) {
    for (; rows - row >= 12; row += 12) {
      multiply_registers<12, Vectors, LayoutOfA>(product, row, column);
    }
  }
  // Eight rows go as 4 + 4: two rows alone are too few sums to hide the latency of an FMA.
  for (; rows - row >= kProductRows && rows - row != 8; row += kProductRows) {
    multiply_registers<kProductRows, Vectors, LayoutOfA>(product, row, column);
  }
  for (; rows - row >= 4; row += 4) multiply_registers<4, Vectors, LayoutOfA>(product, row, column);
  if (rows - row >= 2) {
    multiply_registers<2, Vectors, LayoutOfA>(product, row, column);
    row += 2;
  }
  if (row < rows) multiply_registers<1, Vectors, LayoutOfA>(product, row, column);
}

}  // namespace

template <Layout LayoutOfA>
void multiply(const Product& product, i64 rows, i64 vectors) {
  i64 n = 0;
  for (; vectors - n >= kProductVectors; n += kProductVectors) {
    multiply_columns<kProductVectors, LayoutOfA>(product, rows, n * kLanes);
  }
  if (vectors - n >= 2) {
    multiply_columns<2, LayoutOfA>(product, rows, n * kLanes);
    n += 2;
  }
  if (n < vectors) multiply_columns<1, LayoutOfA>(product, rows, n * kLanes);
}

template void multiply<Layout::kRowMajor>(const Product&, i64, i64);
template void multiply<Layout::kTransposed>(const Product&, i64, i64);
template void multiply<Layout::kTile>(const Product&, i64, i64);

}  // namespace tpp::TPP_TARGET
