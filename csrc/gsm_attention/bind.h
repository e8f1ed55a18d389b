// Reads the operands of ops/gsm_attention/fused.py, and the arguments of its features.
#pragma once

#include "attention/bind.h"
#include "gsm_attention/args.h"
#include "spectrum/args.h"

namespace tpp {

inline GsmArgs read_gsm(py::handle launch) {
  GsmArgs args{};
  read_launch(args, launch);
  const py::object operands = TPP_ATTRIBUTE(launch, operands);
  const CheckedTensor keys("key_features", TPP_ATTRIBUTE(operands, key_features),
                           {args.batch, args.keys, kAnySize});
  const i64 width = keys.size(2);
  require(width % 3 == 0, "key_features");
  args.components = width / 3;
  args.is_bias = TPP_ATTRIBUTE(operands, is_bias).cast<bool>();
  args.key_features = keys.view<const float>();
  args.query_features = view_of<const float>(
      "query_features", TPP_ATTRIBUTE(operands, query_features), {args.batch, args.queries, width});
  if (!args.grad_out) return args;
  const CheckedTensor grad("grad", operand_grad(launch, 0), {args.batch, args.queries, width});
  float* grad_queries = grad.dense<float>();
  std::fill_n(grad_queries, args.batch * args.queries * width, 0.0f);
  args.grad_query_features = {grad_queries, {args.queries * width, width}};
  args.grad_key_features =
      view_of<float>("grad", operand_grad(launch, 1), {args.batch, args.keys, width});
  return args;
}

// `spectrum` and `grads` hold frequency, lengthscale and weight. `grads` is empty going forward.
inline SpectrumArgs read_spectrum(const py::tuple& spectrum, py::handle times, py::handle lengths,
                                  py::handle features, const py::tuple& grads) {
  const CheckedTensor frequency("frequency", spectrum[0], {kAnySize, kAnySize, kAnySize});
  const i64 batch = frequency.size(0);
  const i64 length = frequency.size(1);
  SpectrumArgs args{};
  args.positions = batch * length;
  args.length = length;
  args.lengths = optional_view_of<const i64>("lengths", lengths, {batch});
  args.components = frequency.size(2);
  const std::initializer_list<i64> shape = {batch, length, args.components};
  args.times = CheckedTensor("times", times, {batch, length}).dense<const double>();
  args.frequency = frequency.dense<const float>();
  args.lengthscale = CheckedTensor("lengthscale", spectrum[1], shape).dense<const float>();
  args.weight = CheckedTensor("weight", spectrum[2], shape).dense<const float>();
  args.features =
      CheckedTensor("features", features, {batch, length, 3 * args.components}).dense<float>();
  if (grads.empty()) return args;
  args.grad_frequency = CheckedTensor("grad", grads[0], shape).dense<float>();
  args.grad_lengthscale = CheckedTensor("grad", grads[1], shape).dense<float>();
  args.grad_weight = CheckedTensor("grad", grads[2], shape).dense<float>();
  return args;
}

}  // namespace tpp
