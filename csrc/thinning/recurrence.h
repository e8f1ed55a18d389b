// Ogata's thinning on look-ahead windows. ops/thinning/reference.py has the same steps.
//
// Within a window, propose at the rate `bound`, and accept with probability rate / bound. A window
// depends only on earlier draws, so its width changes the cost and never the law. A family has
//   at(tau), over(from, to)   each returns f(k): the rates of types k, k + 1, ... in the lanes,
//                             or upper bounds of them on [from, to]
#pragma once

#include "common/lanes.h"
#include "common/random.h"

namespace tpp::TPP_TARGET {

constexpr double kNever = 1e37;    // gaps are float32
constexpr float kMaxRate = 1e33f;  // so that a sum over types stays finite
constexpr i64 kNoEvent = -1;
constexpr i64 kInvalid = -2;

struct Draw {
  double gap;
  i64 type;
};

// Where the event may fall: none came before `start`, and one after `horizon` does not count.
struct Stretch {
  TPP_INLINE Stretch(double from, double to) : start(from), horizon(to < kNever ? to : kNever) {}
  double start;
  double horizon;
};

// The type whose share of the rates' running sum holds `target`; or kNoEvent, with the whole sum.
template <class Rates>
TPP_INLINE i64 choose_type(Rates rates, i64 types, double target, double& total) {
  total = 0;
  for (i64 k = 0; k < types; k += kLanes) {
    const Vec x = only_first(min(splat(kMaxRate), rates(k)), types - k);
    const double next = total + sum(x);
    if (target < next) {
      // No early exit, whose branch would be mispredicted. A rate of 0 is never chosen.
      const int count = types - k < kLanes ? types - k : kLanes;
      const float left = target - total;
      float before = 0;
      int chosen = 0;
      for (int l = 0; l < count; ++l) {
        const bool is_reached = before <= left;
        const bool has_rate = lane(x, l) > 0;
        chosen = (is_reached & has_rate) ? l : chosen;
        before += lane(x, l);
      }
      return k + chosen;
    }
    total = next;
  }
  return kNoEvent;
}

template <class Rates>
TPP_INLINE double total_rate(Rates rates, i64 types) {
  Vec total{};
  for (i64 k = 0; k < types; k += kLanes) {
    total += only_first(min(splat(kMaxRate), rates(k)), types - k);
  }
  return sum(total);
}

// Draws the next event.
template <class Intensity>
TPP_INLINE Draw thin(const Intensity& intensity, i64 types, Stretch stretch, RandomStream random) {
  const double horizon = stretch.horizon;
  double t = stretch.start;
  double width = 1;
  while (t < horizon) {
    const double finest = t * 0x1p-22 + 1e-36;  // float32 cannot tell closer times apart
    width = width > finest ? width : finest;
    const double end = t + width < horizon ? t + width : horizon;
    const double bound = total_rate(intensity.over(t, end), types) * (1 + 1e-5);  // for rounding
    if (!(bound >= 0)) return {0, kInvalid};
    while (true) {
      const double wait = random.exponential();
      if (wait >= bound * (end - t)) {
        t = end;
        width *= bound * width < 0.25 ? 4 : 2;
        break;
      }
      t += wait / bound;
      double rate;
      const i64 type = choose_type(intensity.at(t), types, random.uniform() * bound, rate);
      if (type >= 0) return {t, type};
      if (!(rate >= 0)) return {0, kInvalid};
      if (2 * rate < bound) {  // a loose bound: start a new window
        if (width == finest) t = end;
        if (bound * (end - t) > 2) width /= 4;
        break;
      }
    }
  }
  return {INFINITY, kNoEvent};
}

}  // namespace tpp::TPP_TARGET
