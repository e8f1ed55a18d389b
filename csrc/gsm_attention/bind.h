// Reads the operands of ops/gsm_attention/fused.py, and the arguments of its features.
#pragma once

#include "attention/bind.h"
#include "gsm_attention/args.h"
#include "spectrum/args.h"

namespace tpp {

inline GsmArgs read_gsm(py::handle launch) {
  GsmArgs a{};
  read_launch(a, launch);
  const py::object operands = TPP_ATTRIBUTE(launch, operands);
  const CheckedTensor keys("key_features", TPP_ATTRIBUTE(operands, key_features),
                           {a.batch, a.keys, kAnySize});
  const i64 width = keys.size(2);
  require(width % 3 == 0, "key_features");
  a.components = width / 3;
  a.is_bias = TPP_ATTRIBUTE(operands, is_bias).cast<bool>();
  a.key_features = keys.view<const float>();
  a.query_features = view_of<const float>("query_features", TPP_ATTRIBUTE(operands, query_features),
                                          {a.batch, a.queries, width});
  if (!a.grad_out) return a;
  float* of_queries =
      CheckedTensor("grad", operand_grad(launch, 0), {a.batch, a.queries, width}).dense<float>();
  std::fill_n(of_queries, a.batch * a.queries * width, 0.0f);
  a.grad_query_features = {of_queries, {a.queries * width, width}};
  a.grad_key_features = view_of<float>("grad", operand_grad(launch, 1), {a.batch, a.keys, width});
  return a;
}

// `spectrum` and `grads` hold frequency, lengthscale and weight. `grads` is empty going forward.
inline SpectrumArgs read_spectrum(const py::tuple& spectrum, py::handle times, py::handle lengths,
                                  py::handle features, const py::tuple& grads) {
  const CheckedTensor first("frequency", spectrum[0], {kAnySize, kAnySize, kAnySize});
  const i64 batch = first.size(0);
  const i64 length = first.size(1);
  SpectrumArgs a{};
  a.positions = batch * length;
  a.length = length;
  a.lengths = optional_view_of<const i64>("lengths", lengths, {batch});
  a.components = first.size(2);
  const std::initializer_list<i64> shape = {batch, length, a.components};
  a.times = CheckedTensor("times", times, {batch, length}).dense<const double>();
  a.frequency = first.dense<const float>();
  a.lengthscale = CheckedTensor("lengthscale", spectrum[1], shape).dense<const float>();
  a.weight = CheckedTensor("weight", spectrum[2], shape).dense<const float>();
  a.features =
      CheckedTensor("features", features, {batch, length, 3 * a.components}).dense<float>();
  if (grads.empty()) return a;
  a.grad_frequency = CheckedTensor("grad", grads[0], shape).dense<float>();
  a.grad_lengthscale = CheckedTensor("grad", grads[1], shape).dense<float>();
  a.grad_weight = CheckedTensor("grad", grads[2], shape).dense<float>();
  return a;
}

}  // namespace tpp
