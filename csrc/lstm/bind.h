// Reads the arguments of ops/lstm/cpu.py.
#pragma once

#include "common/checked_tensor.h"
#include "lstm/args.h"

namespace tpp {

// `tensors` are x, the two weights and the bias.
// `start` is None, or the hidden state and the cells.
inline LstmArgs read_lstm(const py::tuple& tensors, py::handle start, py::handle hidden,
                          py::handle cells, py::handle gates) {
  const CheckedTensor x("x", tensors[0], {kAnySize, kAnySize, kAnySize});
  LstmArgs args{};
  args.batch = x.size(0);
  args.length = x.size(1);
  args.inputs = x.size(2);
  args.units = CheckedTensor("hidden", hidden, {args.batch, args.length, kAnySize}).size(2);
  const i64 events = args.batch * args.length;
  args.x = x.dense<const float>();
  args.input_weight =
      dense_matrix<const float>("input_weight", tensors[1], 4 * args.units, args.inputs);
  args.hidden_weight =
      dense_matrix<const float>("hidden_weight", tensors[2], 4 * args.units, args.units);
  args.bias = dense_matrix<const float>("bias", tensors[3], 1, 4 * args.units);
  if (!start.is_none()) {
    args.first_hidden =
        dense_matrix<const float>("start", TPP_ATTRIBUTE(start, hidden), args.batch, args.units);
    args.first_cell =
        dense_matrix<const float>("start", TPP_ATTRIBUTE(start, cells), args.batch, args.units);
  }
  args.hidden = dense_matrix<float>("hidden", hidden, events, args.units);
  args.cells = dense_matrix<float>("cells", cells, events, args.units);
  if (!gates.is_none()) args.gates = dense_matrix<float>("gates", gates, events, 4 * args.units);
  return args;
}

// `grads` are those of `tensors`.
inline void read_lstm_grads(LstmArgs& args, py::handle grad_hidden, const py::tuple& grads) {
  require(args.gates != nullptr, "gates");
  const i64 events = args.batch * args.length;
  args.grad_hidden = dense_matrix<const float>("grad", grad_hidden, events, args.units);
  args.grad_x = dense_matrix<float>("grads", grads[0], events, args.inputs);
  args.grad_input_weight = dense_matrix<float>("grads", grads[1], 4 * args.units, args.inputs);
  args.grad_hidden_weight = dense_matrix<float>("grads", grads[2], 4 * args.units, args.units);
  args.grad_bias = dense_matrix<float>("grads", grads[3], 1, 4 * args.units);
}

}  // namespace tpp
