// Reads a `_Step` of ops/decoding/cpu.py.
#pragma once

#include "attention/args.h"
#include "common/checked_tensor.h"
#include "decoding/args.h"

namespace tpp {

// `marks` is how many the attention reads of each event.
inline Futures read_futures(const AttentionArgs& a, py::handle step, i64 marks) {
  require(!a.grad_out && a.dropout == 0, "launch");
  const i64 batch = a.batch;
  const i64 heads = a.key_heads;
  Futures f{};
  f.marks = marks;
  const py::object fresh = TPP_ATTRIBUTE(step, fresh);
  f.new_k = view_of<const float>("k", TPP_ATTRIBUTE(fresh, k), {batch, heads, a.queries, a.dim});
  f.new_v =
      view_of<const float>("v", TPP_ATTRIBUTE(fresh, v), {batch, heads, a.queries, a.value_dim});
  f.new_marks = view_of<const i32>("marks", TPP_ATTRIBUTE(fresh, marks), {batch, a.queries, marks});

  const py::object drawn = TPP_ATTRIBUTE(step, drawn);
  const CheckedTensor times("drawn", TPP_ATTRIBUTE(drawn, times), {batch, kAnySize});
  const i64 room = times.size(1);
  const CheckedTensor old_marks("drawn", TPP_ATTRIBUTE(drawn, marks), {batch, room, marks});
  const auto room_for = [&](py::handle tensor, i64 dim) -> View<float> {
    float* values = CheckedTensor("drawn", tensor, {batch, heads, room, dim}).dense<float>();
    return {values, {heads * room * dim, room * dim}};
  };
  f.k = room_for(TPP_ATTRIBUTE(drawn, k), a.dim);
  f.v = room_for(TPP_ATTRIBUTE(drawn, v), a.value_dim);
  f.times = {times.dense<double>(), {room}};
  f.old_marks = {old_marks.dense<i32>(), {room * marks}};

  f.steps = room / (ceil_div(a.queries, Futures::kMostLanes) * Futures::kMostLanes);
  f.number = TPP_ATTRIBUTE(step, number).cast<i64>();
  f.window = TPP_ATTRIBUTE(step, window).cast<i64>();
  require(f.number >= 0 && f.number < f.steps && f.steps < 1 << 30, "number");
  require(f.window > 0, "window");
  return f;
}

}  // namespace tpp
