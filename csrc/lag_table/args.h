// The arguments of the kernels that turn a LagKernel's networks into a table, and back.
#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

// See ops/lag_table/samples.py. Without `inputs`, every network is fitted directly.
struct Samples {
  static constexpr int kCount = 32;

  View<const float> inputs;     // [sides, kCount]
  View<const float> leftovers;  // [2, kCount]
  const float* to_fit;          // [kCount, columns]
  const float* from_pieces;     // [4 pieces, kCount]
  i64 columns;                  // of `to_fit`
};

// One GELU MLP from a number to a number for each head and type, as cubic pieces.
struct LagTableArgs {
  i64 width;                  // of the hidden layers
  i64 sides;                  // two for a signed table
  i64 pieces;                 // of each side
  std::vector<i64> networks;  // those to tabulate, each as head * K + type
  // [5, sides, pieces]: at fractions 0, 1/4, 1/2, 3/4 and 1 of each piece.
  View<const float> inputs;
  Samples samples;
  // [H K, out * in] and [H K, out] for each layer.
  std::vector<View<const float>> weights;
  std::vector<View<const float>> biases;
  // [H K, sides * pieces * 4]: written forward, and its gradient is read backward.
  View<float> table;
  View<float> errors;  // [networks, sides * pieces], only forward
  // Only backward; zeros on entry.
  std::vector<View<float>> grad_weights;
  std::vector<View<float>> grad_biases;

  i64 layers() const { return weights.size(); }
  i64 fan_in(i64 layer) const { return layer == 0 ? 1 : width; }
  i64 fan_out(i64 layer) const { return layer + 1 == layers() ? 1 : width; }
  i64 parameters() const { return 3 * width + 1 + (layers() - 2) * width * (width + 1); }
};

}  // namespace tpp
