// GELU, x Phi(x), and its slope. They need no division, which would cost more than all the rest.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {
namespace detail {

// A polynomial for log2(2 Phi(-|x|)) where |x| <= 6, from the first power up. GELU is then good to
// 2e-7, and its slope to 7e-7.
constexpr float kLogTail[] = {-1.15112929f,   -0.459000606f,    -0.0530987352f,
                              0.00787598567f, -0.000706485973f, 2.58925038e-05f};

TPP_INLINE Vec capped_size(Vec x) { return min(splat(6), abs(x)); }

}  // namespace detail

// GELU of `count` vectors. `values` may be `inputs`. Without slopes, `slopes` is only scratch.
// There are three loops, since one would be too long a chain for a CPU to overlap its iterations.
template <bool WithSlopes>
TPP_INLINE void gelu(const float* inputs, float* values, Vec* slopes, i64 count) {
  using detail::kLogTail;
  Vec* const tails = slopes;  // Phi(-|x|), until the slope takes its place
  for (i64 i = 0; i < count; ++i) {
    const Vec size = detail::capped_size(load(inputs + i * kLanes));
    Vec power = splat(kLogTail[5]);
    TPP_UNROLL
    for (int n = 4; n >= 0; --n) power = power * size + kLogTail[n];
    tails[i] = power * size - 1.0f;
  }
  for (i64 i = 0; i < count; ++i) tails[i] = exp2(tails[i]);
  for (i64 i = 0; i < count; ++i) {
    const Vec x = load(inputs + i * kLanes);
    const Vec size = detail::capped_size(x);
    const Vec shortfall = size * tails[i];
    store(values + i * kLanes, max(Vec{}, x) - shortfall);
    if (!WithSlopes) continue;
    Vec log_tail_slope = splat(6 * kLn2 * kLogTail[5]);
    TPP_UNROLL
    for (int n = 4; n >= 0; --n) {
      log_tail_slope = log_tail_slope * size + (n + 1) * kLn2 * kLogTail[n];
    }
    const Vec slope_below_zero = tails[i] + shortfall * log_tail_slope;
    slopes[i] = x < 0 ? slope_below_zero : 1.0f - slope_below_zero;
  }
}

}  // namespace tpp::TPP_TARGET
