#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

// One GELU MLP from a number to a number for each head and type, as cubic pieces.
struct LagTableArgs {
  i64 width, sides, pieces;   // a signed table has two sides, of `pieces` each
  std::vector<i64> networks;  // those to tabulate, each as head * K + type
  // [5, sides, pieces]: at fractions 0, 1/4, 1/2, 3/4 and 1 of each piece.
  View<const float> inputs;
  // [H K, out * in] and [H K, out] for each layer.
  std::vector<View<const float>> weights, biases;
  // [H K, sides * pieces * 4]: written forward, and its gradient is read backward.
  View<float> table;
  View<float> errors;                                  // [networks, sides * pieces], only forward
  std::vector<View<float>> grad_weights, grad_biases;  // only backward
};

}  // namespace tpp
