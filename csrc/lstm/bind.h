// Reads the arguments of ops/lstm/cpu.py.
#pragma once

#include "common/checked_tensor.h"
#include "lstm/args.h"

namespace tpp {

// `tensors` are x, the two weights and the bias. `start` is None, or the hidden state and the
// cells.
inline LstmArgs read_lstm(const py::tuple& tensors, py::handle start, py::handle hidden,
                          py::handle cells, py::handle gates) {
  const CheckedTensor x("x", tensors[0], {kAnySize, kAnySize, kAnySize});
  LstmArgs a{};
  a.batch = x.size(0);
  a.length = x.size(1);
  a.inputs = x.size(2);
  a.units = CheckedTensor("hidden", hidden, {a.batch, a.length, kAnySize}).size(2);
  const i64 events = a.batch * a.length;
  a.x = x.dense<const float>();
  a.input_weight = dense_matrix<const float>("input_weight", tensors[1], 4 * a.units, a.inputs);
  a.hidden_weight = dense_matrix<const float>("hidden_weight", tensors[2], 4 * a.units, a.units);
  a.bias = dense_matrix<const float>("bias", tensors[3], 1, 4 * a.units);
  if (!start.is_none()) {
    a.first_hidden =
        dense_matrix<const float>("start", TPP_ATTRIBUTE(start, hidden), a.batch, a.units);
    a.first_cell =
        dense_matrix<const float>("start", TPP_ATTRIBUTE(start, cells), a.batch, a.units);
  }
  a.hidden = dense_matrix<float>("hidden", hidden, events, a.units);
  a.cells = dense_matrix<float>("cells", cells, events, a.units);
  if (!gates.is_none()) a.gates = dense_matrix<float>("gates", gates, events, 4 * a.units);
  return a;
}

// `grads` are those of `tensors`.
inline void read_lstm_grads(LstmArgs& a, py::handle grad_hidden, const py::tuple& grads) {
  require(a.gates != nullptr, "gates");
  const i64 events = a.batch * a.length;
  a.grad_hidden = dense_matrix<const float>("grad", grad_hidden, events, a.units);
  a.grad_x = dense_matrix<float>("grads", grads[0], events, a.inputs);
  a.grad_input_weight = dense_matrix<float>("grads", grads[1], 4 * a.units, a.inputs);
  a.grad_hidden_weight = dense_matrix<float>("grads", grads[2], 4 * a.units, a.units);
  a.grad_bias = dense_matrix<float>("grads", grads[3], 1, 4 * a.units);
}

}  // namespace tpp
