// softplus(bias + sum over heads of Hawkes attention), with the query moved on by tau.
// Keys lie along the lanes for phi and the softmax, and types do for the values.
//
// The bound is interval arithmetic. On a window, each key's softmax term lies in [e-, e+] and its
// weighted value is at most u. For any m, the mean is at most
//   m + sum_j max(e- (u - m), e+ (u - m)) / sum_j e-,
// where the sum is not negative for m = the mean under e+. It tends to the rate as windows shrink.
#pragma once

#include "thinning/args.h"
#include "thinning/recurrence.h"

namespace tpp::TPP_TARGET {

class Readout {
  struct Range {
    Vec low, high;
  };

 public:
  TPP_INLINE Readout(const ThinningArgs& a, i64 row, float* scratch)
      : a_(a), row_(row), room_(a.key_room()), scratch_(scratch) {
    shared_ =
        a.prefix.count ? clamp(a.prefix.lengths.data[row / a.prefix.share], 0, a.prefix.count) : 0;
    const i64 own = clamp(a.own.lengths.data[row], 1, a.own.count);
    keys_ = shared_ + own;
    const double now = a.own.times.row(row)[own - 1];
    query_ = offset(a.own.types.row(row)[own - 1]);
    for (i64 j = 0; j < room_; ++j) {
      const bool real = j < keys_;
      const KeyArgs& set = j < shared_ ? a.prefix : a.own;
      const i64 r = row / set.share, at = j < shared_ ? j : j - shared_;
      lags()[j] = real ? now - set.times.row(r)[at] : 0;
      offsets()[j] = real ? offset(set.types.row(r)[at]) : 0;
      for (i64 h = 0; h < a.heads; ++h) {
        Vec dot{};
        for (i64 d = 0; real && d < a.dim; d += kLanes) {
          dot += load_first(a.q.row(row, h) + d, a.dim - d) *
                 load_first(set.k.row(r, h, at) + d, a.dim - d);
        }
        products(h)[j] = sum(dot) * a.scale;
      }
    }
  }

  struct Rates {
    const float* logits;
    TPP_INLINE Vec operator()(i64 k) const { return softplus(load(logits + k)); }
  };

  TPP_INLINE Draw draw(Stretch stretch, RandomStream random) const {
    return thin(*this, a_.types, stretch, random);
  }

  TPP_INLINE Rates at(float tau) const {
    float *e = column(2), *w = column(3);
    start_logits();
    for (i64 h = 0; h < a_.heads; ++h) {
      for (i64 j = 0; j < keys_; j += kLanes) {
        Vec f, c[4];
        const IVec piece = locate(load(lags() + j) + tau, f) * 4;
        gather_rows(table(h), piece + query_, c);
        const Vec query = cubic(c, f);
        gather_rows(table(h), piece + load<IVec>(offsets() + j), c);
        store(w + j, cubic(c, f));
        store(e + j, load(products(h) + j) * query * cubic(c, f));
      }
      const float total = exponentiate(e, peak(e));
      for (i64 k = 0; k < a_.types; k += kLanes) {
        Vec mean{};
        for (i64 j = 0; j < keys_; ++j) mean += e[j] * w[j] * value(h, j, k);
        store(logits() + k, load(logits() + k) + mean / total);
      }
    }
    return {logits()};
  }

  TPP_INLINE Rates over(float from, float to) const {
    float *e_low = column(2), *e_high = column(3), *w_low = column(4), *w_high = column(5);
    start_logits();
    for (i64 h = 0; h < a_.heads; ++h) {
      for (i64 j = 0; j < keys_; j += kLanes) {
        const Vec lag = load(lags() + j), x = load(products(h) + j);
        const Range query = range(h, IVec{} + query_, lag + from, lag + to);
        const Range key = range(h, load<IVec>(offsets() + j), lag + from, lag + to);
        const Vec a = x * query.low * key.low, b = x * query.low * key.high;
        const Vec c = x * query.high * key.low, d = x * query.high * key.high;
        store(e_low + j, min(min(a, b), min(c, d))), store(e_high + j, max(max(a, b), max(c, d)));
        store(w_low + j, key.low), store(w_high + j, key.high);
      }
      const float top = peak(e_high), least = exponentiate(e_low, top),
                  most = exponentiate(e_high, top);
      for (i64 k = 0; k < a_.types; k += kLanes) {
        Vec mean{}, excess{}, highest = splat(-INFINITY);
        for (i64 j = 0; j < keys_; ++j) {
          const Vec v = value(h, j, k), u = max(w_low[j] * v, w_high[j] * v);
          mean += e_high[j] * u, highest = max(highest, u);
        }
        mean /= most;
        for (i64 j = 0; j < keys_; ++j) {
          const Vec v = value(h, j, k), above = max(w_low[j] * v, w_high[j] * v) - mean;
          excess += max(e_low[j] * above, e_high[j] * above);
        }
        const Vec bound = min(highest, mean + max(Vec{}, excess) / (least + 1e-37f));
        store(logits() + k, load(logits() + k) + bound);
      }
    }
    return {logits()};
  }

 private:
  TPP_INLINE float* column(i64 n) const { return scratch_ + n * room_; }
  TPP_INLINE float* lags() const { return column(0); }
  TPP_INLINE i32* offsets() const { return reinterpret_cast<i32*>(column(1)); }
  TPP_INLINE float* products(i64 head) const { return column(6 + head); }
  TPP_INLINE float* logits() const { return column(6 + a_.heads); }
  TPP_INLINE i32 offset(i32 type) const { return clamp(type, 0, a_.kernels - 1) * a_.pieces * 4; }
  TPP_INLINE const float* table(i64 head) const {
    return a_.table.data + head * a_.kernels * a_.pieces * 4;
  }

  TPP_INLINE Vec value(i64 head, i64 j, i64 k) const {
    const float* v = j < shared_ ? a_.prefix.v.row(row_ / a_.prefix.share, head, j)
                                 : a_.own.v.row(row_, head, j - shared_);
    return load_first(v + k, a_.types - k);
  }

  TPP_INLINE void start_logits() const {
    for (i64 k = 0; k < a_.types; k += kLanes)
      store(logits() + k, load_first(a_.base.row(row_) + k, a_.types - k));
  }

  TPP_INLINE float peak(const float* scores) const {
    Vec top = splat(-INFINITY);
    for (i64 j = 0; j < keys_; j += kLanes)
      top = max(top, only_first(load(scores + j), keys_ - j, -INFINITY));
    return largest(top);
  }

  // In place. Returns the sum.
  TPP_INLINE float exponentiate(float* scores, float top) const {
    Vec total{};
    for (i64 j = 0; j < keys_; j += kLanes) {
      const Vec e = only_first(exp(load(scores + j) - top), keys_ - j);
      store(scores + j, e), total += e;
    }
    return sum(total);
  }

  // The piece of a lag, and the fraction of it, as in hawkes_attention/grid.h. NaN lands inside.
  TPP_INLINE IVec locate(Vec lag, Vec& fraction) const {
    const int shift = 23 - a_.octave_bits;
    const i32 last = (static_cast<i32>(a_.pieces) << shift) - 1;
    IVec bits = bits_of(min(abs(lag), splat(a_.max_lag)) / a_.unit + 1.0f) - 0x3f800000;
    const IVec is_inside = (bits >= 0) & (bits < last);
    bits = is_inside ? bits : IVec{} + last;
    fraction = to_float(bits & ((1 << shift) - 1)) / static_cast<float>(1 << shift);
    return bits >> shift;
  }

  // A cubic leaves its chord on a stretch of length s by at most s^2 max|p''| / 8.
  TPP_INLINE Range range(i64 head, IVec offsets, Vec from, Vec to) const {
    Vec start, stop, c[4];
    IVec piece = locate(from, start);
    const IVec last = locate(to, stop);
    Range found{splat(INFINITY), splat(-INFINITY)};
    while (true) {
      gather_rows(table(head), piece * 4 + offsets, c);
      const Vec end = piece < last ? splat(1) : stop, a = cubic(c, start), b = cubic(c, end);
      const Vec bulge = (end - start) * (end - start) * (0.25f * abs(c[2]) + 0.75f * abs(c[3]));
      found = {min(found.low, min(a, b) - bulge), max(found.high, max(a, b) + bulge)};
      if (!any(piece < last)) return found;
      start = piece < last ? Vec{} : start;
      piece = piece < last ? piece + 1 : piece;
    }
  }

  const ThinningArgs& a_;
  i64 row_, room_, shared_, keys_;
  i32 query_;
  float* scratch_;
};

}  // namespace tpp::TPP_TARGET
