// Reads the arguments of ops/lag_bias_attention/channels.py.
#pragma once

#include "common/checked_tensor.h"
#include "cycles/args.h"

namespace tpp {

inline CyclesArgs read_cycles(const py::tuple& periods, py::handle times, py::handle heads,
                              py::handle amplitudes, py::handle widened, py::handle grad) {
  CyclesArgs args{};
  for (const py::handle period : periods) args.periods.push_back(period.cast<double>());
  const i64 period_count = args.periods.size();
  const CheckedTensor given("heads", heads, {kAnySize, kAnySize, kAnySize, kAnySize});
  args.batch = given.size(0);
  args.heads = given.size(1);
  args.length = given.size(2);
  args.dim = given.size(3);
  args.given = given.view<const float>();
  args.times = view_of<const double>("times", times, {args.batch, args.length});

  const CheckedTensor learned("amplitudes", amplitudes, {kAnySize, period_count, kAnySize, 2});
  args.amplitude_heads = learned.size(0);
  args.harmonics = learned.size(2);
  require(args.amplitude_heads == 1 || args.amplitude_heads == args.heads, "amplitudes");
  args.amplitudes = learned.dense<const float>();
  args.widened = view_of<float>("widened", widened,
                                {args.batch, args.heads, args.length, args.dim + args.channels()});
  if (grad.is_none()) return args;
  args.grad_amplitudes = dense_matrix<float>("grad", grad, learned.height(), 2);
  return args;
}

}  // namespace tpp
