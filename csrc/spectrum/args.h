#pragma once

#include "common/view.h"

namespace tpp {

// `features` of ops/gsm_attention/reference.py. Every array is contiguous.
struct SpectrumArgs {
  i64 positions, length, components;              // `length` positions make a row
  View<const i64> lengths;                        // [rows], or null; padding is taken as 0
  const double* times;                            // [positions]
  const float *frequency, *lengthscale, *weight;  // [positions, components]
  float* features;  // [positions, components, 3]: written forward; its gradient is read backward
  bool* is_valid;   // forward: whether all is within the limits of ops/gsm_attention/spectrum.py
  float *grad_frequency, *grad_lengthscale, *grad_weight;  // only backward
};

}  // namespace tpp
