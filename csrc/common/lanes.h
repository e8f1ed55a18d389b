// Code written on this header runs on vectors on a CPU, and on one lane in a CUDA thread.
#pragma once

#if TPP_LANES == 1
#include "common/scalar.h"
#else
#include "common/vector_math.h"
#endif
