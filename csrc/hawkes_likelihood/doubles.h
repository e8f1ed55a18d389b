// Exponentials and logarithms to the full precision of float64.
#pragma once

#include "common/vector_math.h"

namespace tpp::TPP_TARGET {

constexpr double kLeastExponent = -700;

// e^x for x <= 0. Exactly 0 below kLeastExponent.
TPP_INLINE Doubles fade(Doubles x) {
  typedef u64 Bits __attribute__((vector_size(sizeof(Doubles))));
  constexpr double kRound = 0x1.8p52 + 1023;  // leaves the biased exponent in the low bits
  const Doubles shifted = x * 1.4426950408889634 + kRound;
  const Doubles halvings = shifted - kRound;
  const Doubles r = (x - halvings * 6.93147180369123816490e-1) - halvings * 1.90821492927058770e-10;

  // Taylor's series, in three parts that do not wait for each other.
  const Doubles r2 = r * r;
  const Doubles r4 = r2 * r2;
  const Doubles low = (r * (1.0 / 24) + 1.0 / 6) * r2 + (r * 0.5 + 1.0);
  const Doubles middle = (r * (1.0 / 40320) + 1.0 / 5040) * r2 + (r * (1.0 / 720) + 1.0 / 120);
  const Doubles high =
      (r * (1.0 / 479001600) + 1.0 / 39916800) * r2 + (r * (1.0 / 3628800) + 1.0 / 362880);
  const Doubles series = ((high * r4 + middle) * r4 + low) * r + 1.0;

  const Doubles power = series * (Doubles)((Bits)shifted << 52);
  return (Doubles)((Bits)power & (Bits)(x >= kLeastExponent));
}

// 1 - e^-x from x >= 0 and `faded`, e^-x. For a small x, the difference would lose its digits.
template <class T>
TPP_INLINE T faded_away(T x, T faded) {
  const T series = x * (1.0 + x * (-0.5 + x * (1.0 / 6 - x * (1.0 / 24))));
  return x < 1e-3 ? series : 1.0 - faded;
}

TPP_INLINE Doubles in_every_lane(double x) { return x - Doubles{}; }

// In place, and two at a time, since one alone is a long chain of dependent steps.
TPP_INLINE void fade_each(Doubles* x, i64 count) {
  i64 i = 0;
  for (; i + 1 < count; i += 2) {
    const Doubles first = fade(x[i]);
    const Doubles second = fade(x[i + 1]);
    x[i] = first;
    x[i + 1] = second;
  }
  if (i < count) x[i] = fade(x[i]);
}

// A sum of logarithms, kept as a product for as long as that stays in range.
class LogSum {
 public:
  TPP_INLINE void add(double x) {
    const double product = product_ * x;
    if (product > 1e-200 && product < 1e200) {
      product_ = product;
    } else {
      sum_ = total() + std::log(x);
      product_ = 1;
    }
  }

  double total() const { return sum_ + std::log(product_); }

 private:
  double product_ = 1;
  double sum_ = 0;
};

}  // namespace tpp::TPP_TARGET
