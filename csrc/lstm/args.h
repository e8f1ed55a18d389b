// One layer of an LSTM; see ops/lstm/reference.py.
#pragma once

#include "common/view.h"

namespace tpp {

// The four gates are input, forget, candidate and output. Every array is contiguous.
struct LstmArgs {
  i64 batch, length, inputs, units;
  const float* x;                             // [B, L, inputs]
  const float *input_weight, *hidden_weight;  // [4 units, inputs], [4 units, units]
  const float* bias;                          // [4 units]
  const float *first_hidden, *first_cell;     // [B, units], or null for zeros
  float *hidden, *cells;                      // [B, L, units]
  float* gates;                               // [B, L, 4 units]; null if no backward pass follows
  const float* grad_hidden;                   // null in the forward pass
  float *grad_x, *grad_input_weight, *grad_hidden_weight, *grad_bias;
};

}  // namespace tpp
