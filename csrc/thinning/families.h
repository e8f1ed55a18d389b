// The intensities with a closed form, one row of the batch at a time.
#pragma once

#include "thinning/args.h"
#include "thinning/recurrence.h"

namespace tpp::TPP_TARGET {

// Each type's rate is monotone in tau, so on a window it is largest at one end.
template <int Kind>
class Monotone {
 public:
  TPP_INLINE Monotone(const ThinningArgs& a, i64 row, float*)
      : types_(a.types),
        base_(a.base.row(row)),
        second_(a.second.row(row)),
        decay_(a.decay.row(row)) {}

  struct Window {
    const Monotone& owner;
    float from, to;
    TPP_INLINE Vec operator()(i64 k) const { return owner.rates(k, from, to); }
  };
  TPP_INLINE Window at(float tau) const { return {*this, tau, tau}; }
  TPP_INLINE Window over(float from, float to) const { return {*this, from, to}; }
  TPP_INLINE Draw draw(Stretch stretch, RandomStream random) const {
    return thin(*this, types_, stretch, random);
  }

 private:
  TPP_INLINE Vec rates(i64 k, float from, float to) const {
    const Vec base = load_first(base_ + k, types_ - k),
              second = load_first(second_ + k, types_ - k);
    Vec x;
    if constexpr (Kind == kSoftplusLinear || Kind == kExpLinear) {
      x = base + second * (second > 0 ? splat(to) : splat(from));
    } else {
      x = base + second * exp(-load_first(decay_ + k, types_ - k) *
                              (second < 0 ? splat(to) : splat(from)));
    }
    return Kind == kExpLinear ? exp(x) : Kind == kExpDecay ? max(Vec{}, x) : softplus(x);
  }

  i64 types_;
  const float *base_, *second_, *decay_;
};

// With the pieces as windows the bound is the rate, so one exponential is spent along them.
class Steps {
 public:
  TPP_INLINE Steps(const ThinningArgs& a, i64 row, float*) : a_(a), row_(row) {}

  struct Piece {
    const float* rates;
    i64 types;
    TPP_INLINE Vec operator()(i64 k) const { return load_first(rates + k, types - k); }
  };

  TPP_INLINE Draw draw(Stretch stretch, RandomStream random) const {
    const double horizon = stretch.horizon;
    const float* knots = a_.knots.data;
    double wait = random.exponential();
    for (i64 p = 0; p < a_.pieces && knots[p] < horizon; ++p) {
      const Piece piece{a_.rates.row(row_, p), a_.types};
      const double end = p + 1 < a_.pieces && knots[p + 1] < horizon ? knots[p + 1] : horizon;
      const double begin = knots[p] > stretch.start ? knots[p] : stretch.start;
      if (begin >= end) continue;
      const double total = a_.types == 1 ? piece.rates[0] : total_rate(piece, a_.types);
      if (!(total >= 0)) return {NAN, kInvalid};  // only where checks were skipped
      if (wait < total * (end - begin)) {
        i64 type = a_.types == 1 ? 0 : kNoEvent;
        // A second round is needed only where the two sums round differently.
        for (double seen; type < 0;)
          type = choose_type(piece, a_.types, random.uniform() * total, seen);
        return {begin + wait / total, type};
      }
      wait -= total * (end - begin);
    }
    return {INFINITY, kNoEvent};
  }

 private:
  const ThinningArgs& a_;
  i64 row_;
};

}  // namespace tpp::TPP_TARGET
