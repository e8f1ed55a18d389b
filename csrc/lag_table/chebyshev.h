// Polynomials through the values at Chebyshev's nodes. ops/lag_table/smoothness.py is the
// reference.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {

constexpr int kNodes = 8;
constexpr int kCubicNodes = 4;  // enough where the span is short for its lag

// Where node r of R lies in [0, 1].
template <int R>
constexpr float node_place(int r) {
  static_assert(R == kNodes || R == kCubicNodes);
  constexpr float kOfEight[] = {0.00960735980f, 0.0842651938f, 0.222214883f, 0.402454839f,
                                0.597545161f,   0.777785117f,  0.915734806f, 0.990392640f};
  constexpr float kOfFour[] = {0.0380602337f, 0.308658284f, 0.691341716f, 0.961939766f};
  return R == kNodes ? kOfEight[r] : kOfFour[r % kCubicNodes];
}

// What scales a node's Lagrange polynomial to 1 at that node.
template <int R>
constexpr float lagrange_scale(int node) {
  double product = 1;
  for (int other = 0; other < R; ++other) {
    if (other != node) product *= double{node_place<R>(node)} - node_place<R>(other);
  }
  return 1 / product;
}

// The weight of each node's value, at these places in [0, 1].
template <int R>
TPP_INLINE void lagrange_basis(Vec places, Vec (&basis)[R]) {
  Vec of_earlier = splat(1);
  TPP_UNROLL
  for (int r = 0; r < R; ++r) {
    basis[r] = of_earlier * lagrange_scale<R>(r);
    of_earlier *= places - node_place<R>(r);
  }
  Vec of_later = splat(1);
  TPP_UNROLL
  for (int r = R - 1; r >= 0; --r) {
    basis[r] *= of_later;
    of_later *= places - node_place<R>(r);
  }
}

}  // namespace tpp::TPP_TARGET
