// Reads a `Launch` of ops/attention/inputs.py into the arguments of a kernel.
#pragma once

#include "attention/args.h"
#include "common/checked_tensor.h"

namespace tpp {

inline void read_inputs(AttentionArgs& a, py::handle inputs) {
  const CheckedTensor q("q", TPP_ATTRIBUTE(inputs, q), {kAnySize, kAnySize, kAnySize, kAnySize});
  a.batch = q.size(0);
  a.heads = q.size(1);
  a.queries = q.size(2);
  a.dim = q.size(3);
  const CheckedTensor v("v", TPP_ATTRIBUTE(inputs, v), {a.batch, kAnySize, kAnySize, kAnySize});
  a.key_heads = v.size(1);
  a.keys = v.size(2);
  a.value_dim = v.size(3);
  require(a.heads % a.key_heads == 0 && a.keys < 1 << 30, "v");

  a.q = q.view<const float>();
  a.k = view_of<const float>("k", TPP_ATTRIBUTE(inputs, k), {a.batch, a.key_heads, a.keys, a.dim});
  a.v = v.view<const float>();
  a.query_times = view_of<const double>("query_times", TPP_ATTRIBUTE(inputs, query_times),
                                        {a.batch, a.queries});
  a.key_times =
      view_of<const double>("key_times", TPP_ATTRIBUTE(inputs, key_times), {a.batch, a.keys});
  a.ranges = view_of<const i32>("ranges", TPP_ATTRIBUTE(inputs, ranges), {a.batch, a.queries, 2});
  a.scale = TPP_ATTRIBUTE(inputs, scale).cast<double>();
  a.dropout = TPP_ATTRIBUTE(inputs, dropout_p).cast<double>();
  require(a.dropout >= 0 && a.dropout <= 1, "dropout_p");
  if (a.dropout > 0)
    a.seed = *CheckedTensor("seed", TPP_ATTRIBUTE(inputs, seed), {}).dense<const i64>();
}

inline void read_launch(AttentionArgs& a, py::handle launch) {
  read_inputs(a, TPP_ATTRIBUTE(launch, inputs));
  const std::initializer_list<i64> out_shape = {a.batch, a.heads, a.queries, a.value_dim};
  a.out = view_of<float>("out", TPP_ATTRIBUTE(launch, out), out_shape);
  a.log_normalizer = view_of<float>("log_normalizer", TPP_ATTRIBUTE(launch, log_normalizer),
                                    {a.batch, a.heads, a.queries});
  a.grad_out =
      optional_view_of<const float>("grad_out", TPP_ATTRIBUTE(launch, grad_out), out_shape);
  if (!a.grad_out) return;
  const py::list grads = TPP_ATTRIBUTE(launch, grads);
  a.grad_q = view_of<float>("grad_q", grads[0], {a.batch, a.heads, a.queries, a.dim});
  a.grad_k = view_of<float>("grad_k", grads[1], {a.batch, a.key_heads, a.keys, a.dim});
  a.grad_v = view_of<float>("grad_v", grads[2], {a.batch, a.key_heads, a.keys, a.value_dim});
}

// The gradient of the op's n-th learned operand.
inline py::object operand_grad(py::handle launch, int n) {
  return py::list(TPP_ATTRIBUTE(launch, grads))[3 + n];
}

}  // namespace tpp
