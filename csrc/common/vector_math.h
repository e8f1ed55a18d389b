// Partial loads, reductions and elementary functions. scalar.h has the same on one lane.
#pragma once

#include <cmath>

#include "common/simd.h"

namespace tpp::TPP_TARGET {

constexpr int kDoubleLanes = kLanes / 2;
typedef double Doubles __attribute__((vector_size(4 * kLanes)));

template <class V>
TPP_INLINE auto lane(V x, int l) {
  return x[l];
}

// A mask of the first `count` lanes.
TPP_INLINE IVec lanes_below(i64 count) {
  IVec index;
  TPP_UNROLL
  for (int l = 0; l < kLanes; ++l) index[l] = l;
  return index < static_cast<i32>(count < kLanes ? count : kLanes);
}

// Lanes from `count` on become `rest`.
TPP_INLINE Vec only_first(Vec x, i64 count, float rest = 0) {
  return lanes_below(count) ? x : splat(rest);
}

// Reads at most `count` floats; the other lanes are 0.
TPP_INLINE Vec load_first(const float* from, i64 count) {
#if defined(__AVX512F__) && TPP_LANES == 16
  return _mm512_maskz_loadu_ps(count < kLanes ? (1u << count) - 1 : 0xffff, from);
#elif defined(__AVX2__) && TPP_LANES == 8
  return _mm256_maskload_ps(from, (__m256i)lanes_below(count));
#else
  if (count >= kLanes) return load(from);
  Vec x{};
  for (int l = 0; l < count; ++l) x[l] = from[l];
  return x;
#endif
}

constexpr float kTurn = 6.283185307179586f;

// sin(2 pi turns) for |turns| <= 1/4, by its Taylor series.
TPP_INLINE Vec sine(Vec turns) {
  const Vec x = turns * kTurn;
  const Vec square = x * x;
  Vec series = splat(1);
  TPP_UNROLL
  for (int n = 13; n > 1; n -= 2) series = 1.0f - series * (square * (1.0f / (n * (n - 1))));
  return x * series;
}

TPP_INLINE void store_first(float* to, Vec x, i64 count) {
  if (count == kLanes) return store(to, x);
  for (int l = 0; l < count; ++l) to[l] = x[l];
}

// These `Count` floats again and again, to multiply a vector by.
template <int Count>
TPP_INLINE auto repeated(const float* from) {
  if constexpr (Count == 1) {
    return *from;
  } else if constexpr (Count == 2) {
    typedef i64 Pairs __attribute__((vector_size(4 * kLanes)));
    return (Vec)(Pairs{} + load<i64>(from));
  } else {
    static_assert(Count == 4);
#if defined(__AVX512F__) && TPP_LANES == 16
    return (Vec)_mm512_maskz_broadcast_f32x4(0xffff, load<Quad>(from));
#else
    Vec x;
    for_each<kLanes>([&](int l) TPP_LAMBDA { x[l] = from[l % Count]; });
    return x;
#endif
  }
}

// One byte into each lane.
TPP_INLINE IVec load_bytes(const std::uint8_t* from) {
#if defined(__AVX512F__) && TPP_LANES == 16
  return (IVec)_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)from));
#elif defined(__AVX2__) && TPP_LANES == 8
  return (IVec)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from));
#else
  IVec x;
  TPP_UNROLL
  for (int l = 0; l < kLanes; ++l) x[l] = from[l];
  return x;
#endif
}

TPP_INLINE IVec to_int(Vec x) { return __builtin_convertvector(x, IVec); }
TPP_INLINE IVec bits_of(Vec x) { return (IVec)x; }
TPP_INLINE Doubles max(Doubles a, Doubles b) { return a > b ? a : b; }

namespace detail {

// Each lane trades places with the one at this distance.
template <int Distance, int... L>
TPP_INLINE Vec swapped(Vec x, std::integer_sequence<int, L...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, x, (L ^ Distance)...);
#else
  return __builtin_shuffle(x, IVec{(L ^ Distance)...});
#endif
}

template <int Distance = kLanes / 2, class Combine>
TPP_INLINE float reduce(Vec x, Combine combine) {
  if constexpr (Distance == 0) {
    return x[0];
  } else {
    return reduce<Distance / 2>(combine(x, swapped<Distance>(x, Lanes{})), combine);
  }
}

}  // namespace detail

TPP_INLINE float sum(Vec x) {
  return detail::reduce(x, [](Vec a, Vec b) TPP_LAMBDA { return a + b; });
}
TPP_INLINE float largest(Vec x) {
  return detail::reduce(x, [](Vec a, Vec b) TPP_LAMBDA { return max(a, b); });
}
TPP_INLINE bool any(IVec mask) {
#if defined(__AVX512F__) && TPP_LANES == 16
  return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__AVX2__) && TPP_LANES == 8
  return _mm256_movemask_ps((__m256)mask);
#else
  return sum(to_float(mask)) != 0;
#endif
}

// out[lane] = x[index[lane] mod kLanes]. Clang has no builtin for it, and would go lane by lane.
TPP_INLINE Vec pick(Vec x, IVec index) {
#if !defined(__clang__)
  return __builtin_shuffle(x, index);
#elif defined(__AVX512F__) && TPP_LANES == 16
  return _mm512_permutexvar_ps((__m512i)index, x);
#elif defined(__AVX2__) && TPP_LANES == 8
  return _mm256_permutevar8x32_ps(x, (__m256i)index);
#elif defined(__aarch64__) && TPP_LANES == 4
  const IVec bytes = (index & 3) * 0x04040404 + 0x03020100;
  return (Vec)vqtbl1q_u8((uint8x16_t)x, (uint8x16_t)bytes);
#else
  Vec out;
  for (int l = 0; l < kLanes; ++l) out[l] = x[index[l] & (kLanes - 1)];
  return out;
#endif
}

// The sums of four vectors, for little more than the cost of one.
TPP_INLINE Quad sum_each(Vec (&&x)[4]) {
  detail::transpose_groups(x);
  const Vec partial = (x[0] + x[1]) + (x[2] + x[3]);
  Quad total = detail::group(partial, 0);
  TPP_UNROLL
  for (int g = 1; g < kLanes / 4; ++g) total += detail::group(partial, g);
  return total;
}

// 1 / sqrt(x) for a normal x: the hardware's estimate and a Newton step, where there is one.
TPP_INLINE Vec rsqrt(Vec x) {
#if defined(__AVX512F__) && TPP_LANES == 16
  const Vec estimate = _mm512_maskz_rsqrt14_ps(0xffff, x);
#elif defined(__AVX2__) && TPP_LANES == 8
  const Vec estimate = _mm256_rsqrt_ps(x);
#else
  const Vec estimate = 1.0f / sqrt(x);
#endif
  return estimate * (1.5f - (x * estimate) * (0.5f * estimate));
}

// Saturates at e^88.
TPP_INLINE Vec exp(Vec x) { return exp2(min(splat(88.0f), x) * kLog2E); }

// 1 / (1 + 2^-x)
TPP_INLINE Vec sigmoid2(Vec x) { return 1.0f / (1.0f + exp2(min(splat(120), -x))); }

// To 2e-7 of the larger of 1 and the result. x is 0, normal and positive, or NaN.
TPP_INLINE Vec log(Vec x) {
  // x = 2^exponent m, with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh(z).
  const IVec exponent = ((IVec)x - 0x3f3504f3) >> 23;
  const Vec m = (Vec)((UVec)x - ((UVec)exponent << 23));
  const Vec z = (m - 1.0f) / (m + 1.0f);
  const Vec z2 = z * z;
  const Vec series = ((z2 * 0.2987f + 0.39978f) * z2 + 0.6666678f) * z2 + 2.0f;
  const Vec result = to_float(exponent) * kLn2 + z * series;
  return x > 0 ? result : (x == 0 ? splat(-kInfinity) : x);
}

// log(1 + e) = 2 atanh(e / (2 + e)), which keeps its relative accuracy as e goes to 0.
TPP_INLINE Vec softplus(Vec x) {
  const Vec e = exp2(abs(x) * -kLog2E);
  const Vec z = e / (2.0f + e);
  const Vec z2 = z * z;
  const Vec z4 = z2 * z2;
  const Vec low = z2 * (2.0f / 3) + 2.0f;
  const Vec middle = z2 * (2.0f / 7) + 2.0f / 5;
  const Vec high = z2 * 0.2163f + 0.2208f;
  const Vec series = low + z4 * (middle + z4 * high);
  return max(Vec{}, x) + z * series;
}

// out[c][lane] = table[offsets[lane] + c]
TPP_INLINE void gather_rows(const float* table, IVec offsets, Vec (&out)[4]) {
  gather_quads([&](int l) TPP_LAMBDA { return table + offsets[l]; }, out);
}

}  // namespace tpp::TPP_TARGET
