// The arguments of `Cycles.appended_to` in ops/lag_bias_attention/cycles.py.
#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

struct CyclesArgs {
  i64 batch;
  i64 heads;
  i64 length;
  i64 dim;
  i64 harmonics;
  i64 amplitude_heads;  // `heads` or 1
  std::vector<double> periods;
  View<const double> times;  // [B, L]
  View<const float> given;   // [B, H, L, D]
  const float* amplitudes;   // [H or 1, periods, harmonics, 2]
  View<float> widened;  // [B, H, L, D + channels]: written forward; its gradient is read backward
  float* grad_amplitudes;  // null in the forward pass

  i64 channels() const { return 2 * harmonics * static_cast<i64>(periods.size()); }
};

}  // namespace tpp
