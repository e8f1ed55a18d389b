// What the search needs of vectors of doubles.
#pragma once

#include "common/lanes.h"

namespace tpp::TPP_TARGET {

constexpr double kNever = std::numeric_limits<double>::infinity();

// What a comparison of Doubles gives: all bits set where it holds.
typedef i64 DoubleMask __attribute__((vector_size(sizeof(Doubles))));

TPP_INLINE Doubles smaller(Doubles a, Doubles b) { return a < b ? a : b; }
TPP_INLINE Doubles magnitude(Doubles x) {
  return (Doubles)((DoubleMask)x & std::numeric_limits<i64>::max());
}

template <class Combine>
TPP_INLINE double over_lanes(Doubles x, Combine combine) {
  double values[kDoubleLanes];
  store(values, x);
  TPP_UNROLL
  for (int half = kDoubleLanes / 2; half > 0; half /= 2) {
    TPP_UNROLL
    for (int l = 0; l < half; ++l) values[l] = combine(values[l], values[l + half]);
  }
  return values[0];
}

TPP_INLINE double total_of(Doubles x) {
  return over_lanes(x, [](double a, double b) { return a + b; });
}
TPP_INLINE double least_of(Doubles x) {
  return over_lanes(x, [](double a, double b) { return a < b ? a : b; });
}
TPP_INLINE double most_of(Doubles x) {
  return over_lanes(x, [](double a, double b) { return a > b ? a : b; });
}

}  // namespace tpp::TPP_TARGET
