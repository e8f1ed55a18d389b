// GELU, x Phi(x), and its slope. They need no division, which would cost more than all the rest.
#pragma once

#include "common/simd.h"

namespace tpp::TPP_TARGET {
namespace detail {

// log2(2 Phi(-a)) on [0, 6], from the first power up. GELU is then good to 2e-7, its slope to 7e-7.
constexpr float kLogTail[] = {-1.15112929f,   -0.459000606f,    -0.0530987352f,
                              0.00787598567f, -0.000706485973f, 2.58925038e-05f};

TPP_INLINE Vec capped_size(Vec x) { return min(splat(6), abs(x)); }

}  // namespace detail

// Of `count` vectors. `values` may be `inputs`. Without slopes, `slopes` is only room to work in.
// In one loop the chain of dependent steps would be too long for a CPU to overlap its turns.
template <bool WithSlopes>
TPP_INLINE void gelu(const float* inputs, float* values, Vec* slopes, i64 count) {
  using detail::kLogTail;
  Vec* const tails = slopes;  // Phi(-|x|), until the slope takes its place
  for (i64 i = 0; i < count; ++i) {
    const Vec a = detail::capped_size(load(inputs + i * kLanes));
    Vec power = splat(kLogTail[5]);
    TPP_UNROLL
    for (int n = 4; n >= 0; --n) power = power * a + kLogTail[n];
    tails[i] = power * a - 1.0f;
  }
  for (i64 i = 0; i < count; ++i) tails[i] = exp2(tails[i]);
  for (i64 i = 0; i < count; ++i) {
    const Vec x = load(inputs + i * kLanes);
    const Vec a = detail::capped_size(x);
    const Vec loss = a * tails[i];
    store(values + i * kLanes, max(Vec{}, x) - loss);
    if (!WithSlopes) continue;
    Vec rate = splat(6 * kLn2 * kLogTail[5]);
    TPP_UNROLL
    for (int n = 4; n >= 0; --n) rate = rate * a + (n + 1) * kLn2 * kLogTail[n];
    const Vec below = tails[i] + loss * rate;
    slopes[i] = x < 0 ? below : 1.0f - below;
  }
}

}  // namespace tpp::TPP_TARGET
