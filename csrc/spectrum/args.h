// The arguments of the kernels that turn a spectrum into GSM attention's features, and back.
#pragma once

#include "common/view.h"

namespace tpp {

// `features` of ops/gsm_attention/reference.py. Every array is contiguous.
struct SpectrumArgs {
  i64 positions;
  i64 length;  // the positions in a row
  i64 components;
  View<const i64> lengths;   // [rows], or null; padding is taken as 0
  const double* times;       // [positions]
  const float* frequency;    // [positions, components]
  const float* lengthscale;  // [positions, components]
  const float* weight;       // [positions, components]
  float* features;  // [positions, components, 3]: written forward; its gradient is read backward
  bool* is_valid;   // forward: whether all is within the limits of ops/gsm_attention/spectrum.py

  // Only in the backward pass.
  float* grad_frequency;
  float* grad_lengthscale;
  float* grad_weight;
};

}  // namespace tpp
