// Reads a `_Step` of ops/decoding/cpu.py.
#pragma once

#include "attention/args.h"
#include "common/checked_tensor.h"
#include "decoding/args.h"

namespace tpp {

// `marks` is how many the attention reads of each event.
inline Futures read_futures(const AttentionArgs& args, py::handle step, i64 marks) {
  require(!args.grad_out && args.dropout == 0, "launch");
  const i64 batch = args.batch;
  const i64 heads = args.key_heads;
  const i64 queries = args.queries;
  Futures futures{};
  futures.marks = marks;
  const py::object fresh = TPP_ATTRIBUTE(step, fresh);
  futures.new_k =
      view_of<const float>("k", TPP_ATTRIBUTE(fresh, k), {batch, heads, queries, args.dim});
  futures.new_v =
      view_of<const float>("v", TPP_ATTRIBUTE(fresh, v), {batch, heads, queries, args.value_dim});
  futures.new_marks =
      view_of<const i32>("marks", TPP_ATTRIBUTE(fresh, marks), {batch, queries, marks});

  const py::object drawn = TPP_ATTRIBUTE(step, drawn);
  const CheckedTensor times("drawn", TPP_ATTRIBUTE(drawn, times), {batch, kAnySize});
  const i64 capacity = times.size(1);
  const CheckedTensor old_marks("drawn", TPP_ATTRIBUTE(drawn, marks), {batch, capacity, marks});
  const auto drawn_view = [&](py::handle tensor, i64 dim) -> View<float> {
    float* values = CheckedTensor("drawn", tensor, {batch, heads, capacity, dim}).dense<float>();
    return {values, {heads * capacity * dim, capacity * dim}};
  };
  futures.k = drawn_view(TPP_ATTRIBUTE(drawn, k), args.dim);
  futures.v = drawn_view(TPP_ATTRIBUTE(drawn, v), args.value_dim);
  futures.times = {times.dense<double>(), {capacity}};
  futures.old_marks = {old_marks.dense<i32>(), {capacity * marks}};

  futures.steps = capacity / (ceil_div(queries, Futures::kMaxLanes) * Futures::kMaxLanes);
  futures.number = TPP_ATTRIBUTE(step, number).cast<i64>();
  futures.window = TPP_ATTRIBUTE(step, window).cast<i64>();
  require(futures.steps < (1 << 30), "number");
  require(futures.number >= 0 && futures.number < futures.steps, "number");
  require(futures.window > 0, "window");
  return futures;
}

}  // namespace tpp
