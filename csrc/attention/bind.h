// Reads a `Launch` of ops/attention/inputs.py into the arguments of a kernel.
#pragma once

#include "attention/args.h"
#include "common/checked_tensor.h"

namespace tpp {

inline void read_inputs(AttentionArgs& args, py::handle inputs) {
  const CheckedTensor q("q", TPP_ATTRIBUTE(inputs, q), {kAnySize, kAnySize, kAnySize, kAnySize});
  args.batch = q.size(0);
  args.heads = q.size(1);
  args.queries = q.size(2);
  args.dim = q.size(3);
  const CheckedTensor v("v", TPP_ATTRIBUTE(inputs, v), {args.batch, kAnySize, kAnySize, kAnySize});
  args.key_heads = v.size(1);
  args.keys = v.size(2);
  args.value_dim = v.size(3);
  require(args.heads % args.key_heads == 0 && args.keys < (1 << 30), "v");

  args.q = q.view<const float>();
  args.k = view_of<const float>("k", TPP_ATTRIBUTE(inputs, k),
                                {args.batch, args.key_heads, args.keys, args.dim});
  args.v = v.view<const float>();
  args.query_times = view_of<const double>("query_times", TPP_ATTRIBUTE(inputs, query_times),
                                           {args.batch, args.queries});
  args.key_times =
      view_of<const double>("key_times", TPP_ATTRIBUTE(inputs, key_times), {args.batch, args.keys});
  args.ranges =
      view_of<const i32>("ranges", TPP_ATTRIBUTE(inputs, ranges), {args.batch, args.queries, 2});
  args.scale = TPP_ATTRIBUTE(inputs, scale).cast<double>();
  args.dropout = TPP_ATTRIBUTE(inputs, dropout_p).cast<double>();
  require(args.dropout >= 0 && args.dropout <= 1, "dropout_p");
  if (args.dropout > 0) {
    args.seed = *CheckedTensor("seed", TPP_ATTRIBUTE(inputs, seed), {}).dense<const i64>();
  }
}

inline void read_launch(AttentionArgs& args, py::handle launch) {
  read_inputs(args, TPP_ATTRIBUTE(launch, inputs));
  const std::initializer_list<i64> out_shape = {args.batch, args.heads, args.queries,
                                                args.value_dim};
  args.out = view_of<float>("out", TPP_ATTRIBUTE(launch, out), out_shape);
  args.log_normalizer = view_of<float>("log_normalizer", TPP_ATTRIBUTE(launch, log_normalizer),
                                       {args.batch, args.heads, args.queries});
  args.grad_out =
      optional_view_of<const float>("grad_out", TPP_ATTRIBUTE(launch, grad_out), out_shape);
  if (!args.grad_out) return;
  const py::list grads = TPP_ATTRIBUTE(launch, grads);
  args.grad_q =
      view_of<float>("grad_q", grads[0], {args.batch, args.heads, args.queries, args.dim});
  args.grad_k =
      view_of<float>("grad_k", grads[1], {args.batch, args.key_heads, args.keys, args.dim});
  args.grad_v =
      view_of<float>("grad_v", grads[2], {args.batch, args.key_heads, args.keys, args.value_dim});
}

// The gradient of the op's n-th learned operand. Those of q, k and v come before it.
inline py::object operand_grad(py::handle launch, int n) {
  return py::list(TPP_ATTRIBUTE(launch, grads))[3 + n];
}

}  // namespace tpp
