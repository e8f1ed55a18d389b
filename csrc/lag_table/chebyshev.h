// Polynomials through the values at Chebyshev's nodes. ops/lag_table/smoothness.py is the
// reference.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {

constexpr int kNodes = 8;
// On [0, 1].
constexpr float kNodePlaces[kNodes] = {0.00960735980f, 0.0842651938f, 0.222214883f, 0.402454839f,
                                       0.597545161f,   0.777785117f,  0.915734806f, 0.990392640f};

// A number for each node, whatever the width of a `Vec`.
typedef float Nodes __attribute__((vector_size(4 * kNodes)));

// What scales a node's Lagrange polynomial to 1 at that node.
constexpr float lagrange_scale(int node) {
  double product = 1;
  for (int other = 0; other < kNodes; ++other) {
    if (other != node) product *= double{kNodePlaces[node]} - kNodePlaces[other];
  }
  return 1 / product;
}

// The weight of each node's value, at these places in [0, 1].
TPP_INLINE void lagrange_basis(Vec places, Vec (&basis)[kNodes]) {
  Vec of_earlier = splat(1);
  TPP_UNROLL
  for (int r = 0; r < kNodes; ++r) {
    basis[r] = of_earlier * lagrange_scale(r);
    of_earlier *= places - kNodePlaces[r];
  }
  Vec of_later = splat(1);
  TPP_UNROLL
  for (int r = kNodes - 1; r >= 0; --r) {
    basis[r] *= of_later;
    of_later *= places - kNodePlaces[r];
  }
}

// sum_r numbers[r * stride] vectors[r]
TPP_INLINE Vec combine(const float* numbers, i64 stride, const Vec (&vectors)[kNodes]) {
  Vec total = numbers[0] * vectors[0];
  TPP_UNROLL
  for (int r = 1; r < kNodes; ++r) total += numbers[r * stride] * vectors[r];
  return total;
}

}  // namespace tpp::TPP_TARGET
