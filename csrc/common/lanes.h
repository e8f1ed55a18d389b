// Code written on this header runs on vectors on a CPU, and on one lane in a CUDA thread.
#pragma once

#if TPP_LANES == 1
#include "common/scalar.h"
#else
#include "common/vector_math.h"
#endif

namespace tpp::TPP_TARGET {

TPP_INLINE Vec cubic(const Vec (&c)[4], Vec f) { return ((c[3] * f + c[2]) * f + c[1]) * f + c[0]; }

}  // namespace tpp::TPP_TARGET
