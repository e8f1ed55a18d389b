// Code written on this header runs on vectors on a CPU, and on one lane in a CUDA thread.
#pragma once

#if TPP_LANES == 1
#include "common/scalar.h"
#else
#include "common/vector_math.h"
#endif

namespace tpp::TPP_TARGET {

constexpr i32 kBitsOfOne = 0x3f800000;  // of the float 1

// The cubic with coefficients c, from the constant up.
TPP_INLINE Vec cubic(const Vec (&c)[4], Vec x) { return ((c[3] * x + c[2]) * x + c[1]) * x + c[0]; }

}  // namespace tpp::TPP_TARGET
