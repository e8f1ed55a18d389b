// What every kernel needs: integer types, and views of memory that Python owns and has checked.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define TPP_INLINE __host__ __device__ __forceinline__
#else
#define TPP_INLINE inline __attribute__((always_inline))
#endif

namespace tpp {

using i64 = std::int64_t;
using i32 = std::int32_t;
using u64 = std::uint64_t;
using u32 = std::uint32_t;

// A tensor. The last dimension is contiguous; the others have any stride, counted in elements.
template <class T>
struct View {
  T* data = nullptr;
  i64 stride[3] = {0, 0, 0};

  TPP_INLINE T* row(i64 i = 0, i64 j = 0, i64 k = 0) const {
    return data + i * stride[0] + j * stride[1] + k * stride[2];
  }
  TPP_INLINE explicit operator bool() const { return data != nullptr; }
};

// A matrix whose rows are contiguous, and `stride` elements apart.
template <class T>
struct Strided {
  T* data;
  i64 stride;

  T* row(i64 n) const { return data + n * stride; }
};

TPP_INLINE constexpr i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
TPP_INLINE constexpr i64 clamp(i64 x, i64 low, i64 high) {
  return x < low ? low : (x > high ? high : x);
}

}  // namespace tpp

// Names one field of an argument struct to the visitor `visit`; see keywords.h.
#define TPP_FIELD(name) visit(#name, name)
