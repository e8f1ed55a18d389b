// The vector layer, compiled once per target with TPP_TARGET (a namespace) and TPP_LANES set.
// It is written on compiler vector extensions, so every width compiles for every CPU.
#pragma once

#include <algorithm>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>

#include "common/view.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif
#ifdef __aarch64__
#include <arm_neon.h>
#endif

#define TPP_UNROLL _Pragma("GCC unroll 16")
#define TPP_LAMBDA __attribute__((always_inline))  // TPP_INLINE for a lambda
#define TPP_NO_INLINE __attribute__((noinline))

namespace tpp::TPP_TARGET {

constexpr int kLanes = TPP_LANES;
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kLog2E = 1.4426950408889634f;
constexpr float kLn2 = 0.6931471805599453f;

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef i32 IVec __attribute__((vector_size(4 * kLanes)));
typedef u32 UVec __attribute__((vector_size(4 * kLanes)));
typedef double DVec __attribute__((vector_size(8 * kLanes)));
typedef float Quad __attribute__((vector_size(16)));
typedef float EightFloats __attribute__((vector_size(32)));

template <class V = Vec, class T>
TPP_INLINE V load(const T* from) {
  typedef V Unaligned __attribute__((aligned(4)));
  return *reinterpret_cast<const Unaligned*>(from);
}

template <class V, class T>
TPP_INLINE void store(T* to, V value) {
  typedef V Unaligned __attribute__((aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = value;
}

// x in every lane.
TPP_INLINE Vec splat(float x) { return x - Vec{}; }
TPP_INLINE Vec to_float(IVec x) { return __builtin_convertvector(x, Vec); }

// Both return `b` when either is NaN, as the x86 instructions do. They use intrinsics, since
// against a constant the compiler would emit a compare and a blend.
#if defined(__AVX512F__) && TPP_LANES == 16
TPP_INLINE Vec max(Vec a, Vec b) { return _mm512_maskz_max_ps(0xffff, a, b); }
TPP_INLINE Vec min(Vec a, Vec b) { return _mm512_maskz_min_ps(0xffff, a, b); }
#elif defined(__AVX2__) && TPP_LANES == 8
TPP_INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
TPP_INLINE Vec min(Vec a, Vec b) { return _mm256_min_ps(a, b); }
#else
TPP_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
TPP_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
#endif
TPP_INLINE Vec abs(Vec x) { return (Vec)((IVec)x & 0x7fffffff); }

// x where the mask is set, and 0 elsewhere.
TPP_INLINE Vec keep(IVec mask, Vec x) {
  if constexpr (kLanes == 16) return mask ? x : Vec{};
  return (Vec)(mask & (IVec)x);
}

TPP_INLINE Vec sqrt(Vec x) {
  Vec root;
  TPP_UNROLL
  for (int l = 0; l < kLanes; ++l) root[l] = __builtin_sqrtf(x[l]);
  return root;
}

// Calls step(n) for each n below N.
template <int N, class Step>
TPP_INLINE void for_each(Step step) {
  TPP_UNROLL
  for (int n = 0; n < N; ++n) step(n);
}

// Calls body(first, N) for groups of N that make up `count`, where N is a constant. A body that
// takes each step for all N together keeps a processor busy, where one long chain would not.
template <class Body>
TPP_INLINE void in_groups(int count, Body body) {
  constexpr int kGroup = kLanes == 16 ? 4 : 3;
  int first = 0;
  for (; first + kGroup <= count; first += kGroup)
    body(first, std::integral_constant<int, kGroup>{});
  for (; first < count; ++first) body(first, std::integral_constant<int, 1>{});
}

// x = 2^x for x < 128, to 2e-7 relative error. Exactly 0 below -127, under FlushSubnormals.
template <int N>
TPP_INLINE void exp2_each(Vec (&x)[N]) {
  Vec fraction[N];
#if defined(__AVX512F__) && TPP_LANES == 16
  constexpr float kSeries[] = {1.8671301e-3f, 9.0170303e-3f, 5.5799913e-2f,
                               2.4016445e-1f, 6.9315131e-1f, 1};
  for_each<N>([&](int n) TPP_LAMBDA {
    fraction[n] = _mm512_maskz_reduce_ps(0xffff, x[n], _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  });
  const auto scaled = [&](Vec power, int n)
                          TPP_LAMBDA { return _mm512_maskz_scalef_ps(0xffff, power, x[n]); };
#else
  constexpr float kSeries[] = {1.3264727e-3f, 9.6715129e-3f, 5.5507336e-2f,
                               2.4022242e-1f, 6.9314698e-1f, 1};
  constexpr float kRound = 12582912.0f + 127.0f;  // leaves the biased exponent in the low bits
  for_each<N>([&](int n) TPP_LAMBDA { fraction[n] = max(splat(-127.0f), x[n]); });
  for_each<N>([&](int n) TPP_LAMBDA { x[n] = fraction[n] + kRound; });
  for_each<N>([&](int n) TPP_LAMBDA { fraction[n] -= x[n] - kRound; });
  const auto scaled = [&](Vec power, int n) TPP_LAMBDA { return power * (Vec)((UVec)x[n] << 23); };
#endif
  Vec series[N];
  for_each<N>([&](int n) TPP_LAMBDA { series[n] = splat(kSeries[0]); });
  TPP_UNROLL
  for (int term = 1; term < 6; ++term) {
    for_each<N>([&](int n) TPP_LAMBDA { series[n] = series[n] * fraction[n] + kSeries[term]; });
  }
  for_each<N>([&](int n) TPP_LAMBDA { x[n] = scaled(series[n], n); });
}

TPP_INLINE Vec exp2(Vec x) {
  Vec one[1] = {x};
  exp2_each(one);
  return one[0];
}

namespace detail {

using Lanes = std::make_integer_sequence<int, kLanes>;

// Applies one four-element pattern to each 128-bit group. 0-3 pick from `a`, 4-7 from `b`.
template <int A, int B, int C, int D, int... L>
TPP_INLINE Vec shuffle_groups(Vec a, Vec b, std::integer_sequence<int, L...>) {
  constexpr int pick[4] = {A, B, C, D};
#ifdef __clang__
  return __builtin_shufflevector(a, b, (L / 4 * 4 + pick[L % 4] % 4 + pick[L % 4] / 4 * kLanes)...);
#else
  return __builtin_shuffle(a, b, IVec{(L / 4 * 4 + pick[L % 4] % 4 + pick[L % 4] / 4 * kLanes)...});
#endif
}

// Transposes the 4 x 4 matrix that the four vectors have in each 128-bit group.
TPP_INLINE void transpose_groups(Vec (&x)[4]) {
  const Vec a = shuffle_groups<0, 1, 4, 5>(x[0], x[1], Lanes{});
  const Vec b = shuffle_groups<2, 3, 6, 7>(x[0], x[1], Lanes{});
  const Vec c = shuffle_groups<0, 1, 4, 5>(x[2], x[3], Lanes{});
  const Vec d = shuffle_groups<2, 3, 6, 7>(x[2], x[3], Lanes{});
  x[0] = shuffle_groups<0, 2, 4, 6>(a, c, Lanes{});
  x[1] = shuffle_groups<1, 3, 5, 7>(a, c, Lanes{});
  x[2] = shuffle_groups<0, 2, 4, 6>(b, d, Lanes{});
  x[3] = shuffle_groups<1, 3, 5, 7>(b, d, Lanes{});
}

// The groups side by side, as one vector.
template <int... L>
TPP_INLINE Vec join(const Quad (&groups)[kLanes / 4], std::integer_sequence<int, L...>) {
#if TPP_LANES == 8 && (defined(__clang__) || __GNUC__ >= 12)
  return __builtin_shufflevector(groups[0], groups[1], L...);
#elif TPP_LANES == 16 && (defined(__clang__) || __GNUC__ >= 12)
  return __builtin_shufflevector(
      __builtin_shufflevector(groups[0], groups[1], 0, 1, 2, 3, 4, 5, 6, 7),
      __builtin_shufflevector(groups[2], groups[3], 0, 1, 2, 3, 4, 5, 6, 7), L...);
#else
  return Vec{groups[L / 4][L % 4]...};
#endif
}

// The g-th group of four lanes. For a constant g this is one extraction. Built from elements, it
// would be a shuffle for each.
TPP_INLINE Quad group(Vec x, int g) {
#if defined(__AVX512F__) && TPP_LANES == 16
  if (g == 0) return _mm512_maskz_extractf32x4_ps(15, x, 0);
  if (g == 1) return _mm512_maskz_extractf32x4_ps(15, x, 1);
  if (g == 2) return _mm512_maskz_extractf32x4_ps(15, x, 2);
  return _mm512_maskz_extractf32x4_ps(15, x, 3);
#elif defined(__AVX2__) && TPP_LANES == 8
  return g == 0 ? _mm256_castps256_ps128(x) : _mm256_extractf128_ps(x, 1);
#else
  return Quad{x[4 * g], x[4 * g + 1], x[4 * g + 2], x[4 * g + 3]};
#endif
}

}  // namespace detail

// out[c][lane] = address(lane)[c]. 128-bit loads and a transpose beat hardware gathers.
template <class Address>
TPP_INLINE void gather_quads(Address address, Vec (&out)[4]) {
  TPP_UNROLL
  for (int r = 0; r < 4; ++r) {
    Quad groups[kLanes / 4];
    TPP_UNROLL
    for (int g = 0; g < kLanes / 4; ++g) groups[g] = load<Quad>(address(4 * g + r));
    out[r] = detail::join(groups, detail::Lanes{});
  }
  detail::transpose_groups(out);
}

// Calls sink(lane, {x[0][lane], ..., x[3][lane]}) for every lane. Overwrites `x`.
template <class Sink>
TPP_INLINE void scatter_quads(Vec (&x)[4], Sink sink) {
  detail::transpose_groups(x);
  TPP_UNROLL
  for (int g = 0; g < kLanes / 4; ++g) {
    TPP_UNROLL
    for (int r = 0; r < 4; ++r) sink(4 * g + r, detail::group(x[r], g));
  }
}

// Heap memory aligned for any vector, not initialised. A kernel takes dozens in each call, and an
// aligned `new` would miss the allocator's caches.
template <class T>
class Buffer {
 public:
  explicit Buffer(i64 count = 0) {
    if (count == 0) return;
    std::size_t size = sizeof(T) * count + kAlignment;
    memory_.reset(new char[size]);
    void* start = memory_.get();
    data_ = static_cast<T*>(std::align(kAlignment, sizeof(T) * count, start, size));
  }

  T* get() const { return data_; }
  T& operator[](i64 index) const { return data_[index]; }

 private:
  static constexpr std::size_t kAlignment = 128;
  std::unique_ptr<char[]> memory_;
  T* data_ = nullptr;
};

// While one lives, its thread takes subnormal numbers as 0. Subnormal operands cost x86 about a
// hundred cycles each, and softmax tails are full of them. ARM flushes too, so that it underflows
// where x86 does.
class FlushSubnormals {
 public:
  FlushSubnormals() : saved_(read_mode()) { write_mode(saved_ | kFlushBits); }
  ~FlushSubnormals() { write_mode(saved_); }

 private:
#if defined(__x86_64__)
  using Mode = u32;
  static constexpr Mode kFlushBits = 0x8040;  // FTZ and DAZ in MXCSR
  TPP_INLINE static Mode read_mode() { return __builtin_ia32_stmxcsr(); }
  TPP_INLINE static void write_mode(Mode mode) { __builtin_ia32_ldmxcsr(mode); }
#elif defined(__aarch64__)
  using Mode = u64;
  static constexpr Mode kFlushBits = 1 << 24;  // FZ in FPCR
  TPP_INLINE static Mode read_mode() {
    Mode mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  TPP_INLINE static void write_mode(Mode mode) {
    __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory");
  }
#else  // other CPUs keep their subnormals
  using Mode = u32;
  static constexpr Mode kFlushBits = 0;
  TPP_INLINE static Mode read_mode() { return 0; }
  TPP_INLINE static void write_mode(Mode) {}
#endif

  Mode saved_;
};

}  // namespace tpp::TPP_TARGET
