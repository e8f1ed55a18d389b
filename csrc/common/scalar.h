// The functions of vector_math.h on one lane, for a CUDA thread.
#pragma once

#include <cmath>
#include <cstring>

#include "common/view.h"

namespace tpp::TPP_TARGET {

constexpr int kLanes = 1;
constexpr int kDoubleLanes = 1;
using Vec = float;
using IVec = i32;
using Doubles = double;

template <class V = Vec, class T>
TPP_INLINE V load(const T* from) {
  return *from;
}
template <class T>
TPP_INLINE void store(T* to, T value) {
  *to = value;
}
TPP_INLINE Vec load_first(const float* from, i64) { return *from; }
TPP_INLINE Vec only_first(Vec x, i64, float = 0) { return x; }
template <class T>
TPP_INLINE T lane(T x, int) {
  return x;
}

TPP_INLINE Vec splat(float x) { return x; }
TPP_INLINE Vec to_float(IVec x) { return static_cast<float>(x); }
TPP_INLINE IVec to_int(Vec x) { return static_cast<i32>(x); }
TPP_INLINE IVec bits_of(Vec x) {
  IVec bits;
  memcpy(&bits, &x, sizeof bits);
  return bits;
}
TPP_INLINE bool any(bool mask) { return mask; }
TPP_INLINE float sum(Vec x) { return x; }
TPP_INLINE float largest(Vec x) { return x; }
// Like the vector versions, both return `b` when either is NaN.
TPP_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
TPP_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
TPP_INLINE Vec abs(Vec x) { return fabsf(x); }
TPP_INLINE Doubles max(Doubles a, Doubles b) { return a > b ? a : b; }
TPP_INLINE Vec exp(Vec x) { return expf(min(88.0f, x)); }
TPP_INLINE Vec softplus(Vec x) { return max(0.0f, x) + log1pf(expf(-fabsf(x))); }

TPP_INLINE void gather_rows(const float* table, IVec offsets, Vec (&out)[4]) {
  for (int c = 0; c < 4; ++c) out[c] = table[offsets + c];
}

}  // namespace tpp::TPP_TARGET
