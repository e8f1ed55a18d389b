#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

// One GELU MLP from a number to a number for each head and type, as cubic pieces.
struct LagTableArgs {
  i64 networks, width, sides, pieces;  // a signed table has two sides, of `pieces` each
  View<const float>
      inputs;  // [5, sides, pieces]: at fractions 0, 1/4, 1/2, 3/4 and 1 of each piece
  // [networks, out * in] and [networks, out] for each layer.
  std::vector<View<const float>> weights, biases;
  View<const i64> chosen;  // which of the parameters' networks each is; null if they are all
  View<float>
      table;  // [networks, sides * pieces * 4]: written forward, and its gradient is read backward
  View<float> errors;                                  // [networks, sides * pieces], only forward
  std::vector<View<float>> grad_weights, grad_biases;  // only backward

  i64 source(i64 network) const { return chosen ? chosen.data[network] : network; }

  template <class F>
  void fields(F f) {
    TPP_FIELD(networks), TPP_FIELD(width), TPP_FIELD(pieces), TPP_FIELD(inputs), TPP_FIELD(weights);
    TPP_FIELD(biases), TPP_FIELD(table), TPP_FIELD(errors), TPP_FIELD(grad_weights);
    TPP_FIELD(grad_biases), TPP_FIELD(sides);
  }
};

}  // namespace tpp
