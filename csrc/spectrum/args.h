#pragma once

#include "common/view.h"

namespace tpp {

// `_features` of ops/gsm_attention/function.py. Every array of components is contiguous and goes
// on to a multiple of kPadding, and `features` for one float more.
struct SpectrumArgs {
  static constexpr i64 kPadding = 16;
  i64 positions, components;
  const double* times;                            // [positions]
  const float *frequency, *lengthscale, *weight;  // [positions, components]
  float* features;    // [positions, components, 3]: written forward; its gradient is read backward
  View<float> grads;  // of frequency, lengthscale and weight, a row each; only backward
};

}  // namespace tpp
