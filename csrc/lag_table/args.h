#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

// See ops/lag_table/samples.py. Without `inputs`, every network is fitted directly.
struct Samples {
  static constexpr int kCount = 32;

  View<const float> inputs, leftovers;
  const float *to_fit, *from_pieces;
  i64 columns;  // of `to_fit`
};

// One GELU MLP from a number to a number for each head and type, as cubic pieces.
struct LagTableArgs {
  i64 width, sides, pieces;   // a signed table has two sides, of `pieces` each
  std::vector<i64> networks;  // those to tabulate, each as head * K + type
  // [5, sides, pieces]: at fractions 0, 1/4, 1/2, 3/4 and 1 of each piece.
  View<const float> inputs;
  Samples samples;
  // [H K, out * in] and [H K, out] for each layer.
  std::vector<View<const float>> weights, biases;
  // [H K, sides * pieces * 4]: written forward, and its gradient is read backward.
  View<float> table;
  View<float> errors;                                  // [networks, sides * pieces], only forward
  std::vector<View<float>> grad_weights, grad_biases;  // only backward; zeros on entry

  i64 layers() const { return weights.size(); }
  i64 fan_in(i64 layer) const { return layer == 0 ? 1 : width; }
  i64 fan_out(i64 layer) const { return layer + 1 == layers() ? 1 : width; }
  i64 parameters() const { return 3 * width + 1 + (layers() - 2) * width * (width + 1); }
};

}  // namespace tpp
