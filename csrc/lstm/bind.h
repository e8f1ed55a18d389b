// Reads the arguments of ops/lstm/cpu.py.
#pragma once

#include "common/borrowed.h"
#include "lstm/args.h"

namespace tpp {

// `tensors` are x, the two weights and the bias. `start` is None, or the hidden state and the
// cells.
inline LstmArgs read_lstm(const py::tuple& tensors, py::handle start, py::handle hidden,
                          py::handle cells, py::handle gates) {
  constexpr i64 kAny = Borrowed::kAny;
  const Borrowed x("x", tensors[0], {kAny, kAny, kAny});
  LstmArgs a{};
  a.batch = x.size(0);
  a.length = x.size(1);
  a.inputs = x.size(2);
  a.units = Borrowed("hidden", hidden, {a.batch, a.length, kAny}).size(2);
  const i64 events = a.batch * a.length;
  a.x = x.dense<const float>();
  a.input_weight = flat<const float>("input_weight", tensors[1], 4 * a.units, a.inputs);
  a.hidden_weight = flat<const float>("hidden_weight", tensors[2], 4 * a.units, a.units);
  a.bias = flat<const float>("bias", tensors[3], 1, 4 * a.units);
  if (!start.is_none()) {
    a.first_hidden = flat<const float>("start", TPP_ATTRIBUTE(start, hidden), a.batch, a.units);
    a.first_cell = flat<const float>("start", TPP_ATTRIBUTE(start, cells), a.batch, a.units);
  }
  a.hidden = flat<float>("hidden", hidden, events, a.units);
  a.cells = flat<float>("cells", cells, events, a.units);
  if (!gates.is_none()) a.gates = flat<float>("gates", gates, events, 4 * a.units);
  return a;
}

// `grads` are those of `tensors`.
inline void read_lstm_grads(LstmArgs& a, py::handle grad_hidden, const py::tuple& grads) {
  require(a.gates != nullptr, "gates");
  const i64 events = a.batch * a.length;
  a.grad_hidden = flat<const float>("grad", grad_hidden, events, a.units);
  a.grad_x = flat<float>("grads", grads[0], events, a.inputs);
  a.grad_input_weight = flat<float>("grads", grads[1], 4 * a.units, a.inputs);
  a.grad_hidden_weight = flat<float>("grads", grads[2], 4 * a.units, a.units);
  a.grad_bias = flat<float>("grads", grads[3], 1, 4 * a.units);
}

}  // namespace tpp
