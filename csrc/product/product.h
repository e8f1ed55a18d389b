// The one matrix product of the CPU kernels.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {

// C[m][n] (+)= sum_k A[m][k] B[k][n]. Entries of A are broadcast, so it may be transposed and needs
// no packing. Rows of B and C are whole vectors.
struct Product {
  Strided<const float> a;
  Strided<const float> b;
  Strided<float> c;
  i64 depth;                    // the terms of each sum; at least 1
  bool accumulate = false;      // adds to C, instead of overwriting it
  const float* bias = nullptr;  // added to every row, without `accumulate`
};

// The floats from one row of an attention's tile to the next.
constexpr int kTileStride = 80;

// How A lies in memory.
enum class Layout {
  kRowMajor,    // A[m][k] is a.row(m)[k]
  kTransposed,  // A[m][k] is a.row(k)[m]
  kTile,        // row major, with kTileStride as a stride that the compiler knows
};

// C has `rows` rows of `vectors` vectors.
template <Layout LayoutOfA>
void multiply(const Product& product, i64 rows, i64 vectors);

}  // namespace tpp::TPP_TARGET
