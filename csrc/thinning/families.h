// The intensities with a closed form, one row of the batch at a time.
#pragma once

#include "thinning/args.h"
#include "thinning/recurrence.h"

namespace tpp::TPP_TARGET {

// Each type's rate is monotone in tau, so on a window it is largest at one end.
template <int Kind>
class Monotone {
 public:
  TPP_INLINE Monotone(const ThinningArgs& args, i64 row, float*)
      : types_(args.types),
        base_(args.base.row(row)),
        slope_or_jump_(args.slope_or_jump.row(row)),
        decay_(args.decay.row(row)) {}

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
  // The largest rates on [from, to], of the types from k.
  TPP_INLINE Vec rates(i64 k, float from, float to) const {
    const Vec base = load_first(base_ + k, types_ - k);
    Vec x;
    if constexpr (Kind == kSoftplusLinear || Kind == kExpLinear) {
      const Vec slope = load_first(slope_or_jump_ + k, types_ - k);
      x = base + slope * (slope > 0 ? splat(to) : splat(from));
    } else {
      const Vec jump = load_first(slope_or_jump_ + k, types_ - k);
      const Vec decay = load_first(decay_ + k, types_ - k);
      x = base + jump * exp(-decay * (jump < 0 ? splat(to) : splat(from)));
    }
    if (Kind == kExpLinear) return exp(x);
    if (Kind == kExpDecay) return max(Vec{}, x);
    return softplus(x);
  }

  i64 types_;
  const float* base_;
  const float* slope_or_jump_;
  const float* decay_;
};

// Rates that are constant on each piece. With the pieces as windows the bound is the rate, so one
// exponential draw is enough for all of them.
class Steps {
 public:
  TPP_INLINE Steps(const ThinningArgs& args, i64 row, float*) : args_(args), row_(row) {}

  struct Piece {
    const float* rates;
    i64 types;
    TPP_INLINE Vec operator()(i64 k) const { return load_first(rates + k, types - k); }
  };

  TPP_INLINE Draw draw(Stretch stretch, RandomStream random) const {
    const double horizon = stretch.horizon;
    const float* knots = args_.knots.data;
    double wait = random.exponential();
    for (i64 p = 0; p < args_.pieces && knots[p] < horizon; ++p) {
      const Piece piece{args_.rates.row(row_, p), args_.types};
      const double end = p + 1 < args_.pieces && knots[p + 1] < horizon ? knots[p + 1] : horizon;
      const double begin = knots[p] > stretch.start ? knots[p] : stretch.start;
      if (begin >= end) continue;
      const double total = args_.types == 1 ? piece.rates[0] : total_rate(piece, args_.types);
      if (!(total >= 0)) return {NAN, kInvalid};  // only where checks were skipped
      if (wait < total * (end - begin)) {
        i64 type = args_.types == 1 ? 0 : kNoEvent;
        // A second round is needed only where the two sums round differently.
        while (type < 0) {
          double unused_total;
          type = choose_type(piece, args_.types, random.uniform() * total, unused_total);
        }
        return {begin + wait / total, type};
      }
      wait -= total * (end - begin);
    }
    return {INFINITY, kNoEvent};
  }

 private:
  const ThinningArgs& args_;
  i64 row_;
};

}  // namespace tpp::TPP_TARGET
