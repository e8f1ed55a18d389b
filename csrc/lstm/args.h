// One layer of an LSTM; see ops/lstm/reference.py.
#pragma once

#include "common/view.h"

namespace tpp {

// The four gates are input, forget, candidate and output. Every array is contiguous.
struct LstmArgs {
  i64 batch;
  i64 length;
  i64 inputs;
  i64 units;
  const float* x;              // [B, L, inputs]
  const float* input_weight;   // [4 units, inputs]
  const float* hidden_weight;  // [4 units, units]
  const float* bias;           // [4 units]
  const float* first_hidden;   // [B, units], or null for zeros
  const float* first_cell;     // [B, units], or null for zeros
  float* hidden;               // [B, L, units]
  float* cells;                // [B, L, units]
  float* gates;                // [B, L, 4 units]; null if no backward pass follows

  // Null in the forward pass.
  const float* grad_hidden;
  float* grad_x;
  float* grad_input_weight;
  float* grad_hidden_weight;
  float* grad_bias;
};

}  // namespace tpp
