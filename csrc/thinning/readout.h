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
  // The scratch has these columns, each with a float for every key. Each head has a column of
  // products, and the logits follow them. `at` needs no bounds, and reuses the two for terms.
  enum Column { kLags, kOffsets, kTermLow, kTermHigh, kWeightLow, kWeightHigh, kProducts };
  static_assert(kProducts == ThinningArgs::kFixedColumns);

  struct Range {
    Vec low, high;
  };

 public:
  TPP_INLINE Readout(const ThinningArgs& args, i64 row, float* scratch)
      : args_(args), row_(row), padded_keys_(args.padded_keys()), scratch_(scratch) {
    const KeyArgs& prefix = args.prefix;
    prefix_keys_ =
        prefix.count ? clamp(prefix.lengths.data[row / prefix.share], 0, prefix.count) : 0;
    const i64 later_keys = clamp(args.later.lengths.data[row], 1, args.later.count);
    keys_ = prefix_keys_ + later_keys;
    const double now = args.later.times.row(row)[later_keys - 1];
    query_offset_ = offset(args.later.types.row(row)[later_keys - 1]);
    for (i64 j = 0; j < padded_keys_; ++j) {
      const bool is_real = j < keys_;
      const KeyArgs& set = j < prefix_keys_ ? args.prefix : args.later;
      const i64 set_row = row / set.share;
      const i64 index = j < prefix_keys_ ? j : j - prefix_keys_;
      lags()[j] = is_real ? now - set.times.row(set_row)[index] : 0;
      offsets()[j] = is_real ? offset(set.types.row(set_row)[index]) : 0;
      for (i64 h = 0; h < args.heads; ++h) {
        Vec dot{};
        for (i64 d = 0; is_real && d < args.dim; d += kLanes) {
          dot += load_first(args.q.row(row, h) + d, args.dim - d) *
                 load_first(set.k.row(set_row, h, index) + d, args.dim - d);
        }
        products(h)[j] = sum(dot) * args.scale;
      }
    }
  }

  struct Rates {
    const float* logits;
    TPP_INLINE Vec operator()(i64 k) const { return softplus(load(logits + k)); }
  };

  TPP_INLINE Draw draw(Stretch stretch, RandomStream random) const {
    return thin(*this, args_.types, stretch, random);
  }

  TPP_INLINE Rates at(float tau) const {
    float* e = column(kTermLow);   // each key's softmax term
    float* w = column(kTermHigh);  // and the weight of its value
    start_logits();
    for (i64 h = 0; h < args_.heads; ++h) {
      for (i64 j = 0; j < keys_; j += kLanes) {
        Vec fraction;
        Vec c[4];
        const IVec piece = locate(load(lags() + j) + tau, fraction) * 4;
        gather_rows(table(h), piece + query_offset_, c);
        const Vec query = cubic(c, fraction);
        gather_rows(table(h), piece + load<IVec>(offsets() + j), c);
        store(w + j, cubic(c, fraction));
        store(e + j, load(products(h) + j) * query * cubic(c, fraction));
      }
      const float total = exponentiate(e, peak(e));
      for (i64 k = 0; k < args_.types; k += kLanes) {
        Vec mean{};
        for (i64 j = 0; j < keys_; ++j) mean += e[j] * w[j] * value(h, j, k);
        store(logits() + k, load(logits() + k) + mean / total);
      }
    }
    return {logits()};
  }

  TPP_INLINE Rates over(float from, float to) const {
    float* e_low = column(kTermLow);
    float* e_high = column(kTermHigh);
    float* w_low = column(kWeightLow);
    float* w_high = column(kWeightHigh);
    start_logits();
    for (i64 h = 0; h < args_.heads; ++h) {
      for (i64 j = 0; j < keys_; j += kLanes) {
        const Vec lag = load(lags() + j);
        const Vec x = load(products(h) + j);
        const Range query = range(h, IVec{} + query_offset_, lag + from, lag + to);
        const Range key = range(h, load<IVec>(offsets() + j), lag + from, lag + to);
        const Vec low_low = x * query.low * key.low;
        const Vec low_high = x * query.low * key.high;
        const Vec high_low = x * query.high * key.low;
        const Vec high_high = x * query.high * key.high;
        store(e_low + j, min(min(low_low, low_high), min(high_low, high_high)));
        store(e_high + j, max(max(low_low, low_high), max(high_low, high_high)));
        store(w_low + j, key.low);
        store(w_high + j, key.high);
      }
      const float top = peak(e_high);
      const float total_low = exponentiate(e_low, top);
      const float total_high = exponentiate(e_high, top);
      for (i64 k = 0; k < args_.types; k += kLanes) {
        Vec mean{};
        Vec excess{};
        Vec highest = splat(-INFINITY);
        for (i64 j = 0; j < keys_; ++j) {
          const Vec v = value(h, j, k);
          const Vec u = max(w_low[j] * v, w_high[j] * v);
          mean += e_high[j] * u;
          highest = max(highest, u);
        }
        mean /= total_high;
        for (i64 j = 0; j < keys_; ++j) {
          const Vec v = value(h, j, k);
          const Vec above = max(w_low[j] * v, w_high[j] * v) - mean;
          excess += max(e_low[j] * above, e_high[j] * above);
        }
        const Vec bound = min(highest, mean + max(Vec{}, excess) / (total_low + 1e-37f));
        store(logits() + k, load(logits() + k) + bound);
      }
    }
    return {logits()};
  }

 private:
  TPP_INLINE float* column(i64 n) const { return scratch_ + n * padded_keys_; }
  TPP_INLINE float* lags() const { return column(kLags); }
  TPP_INLINE i32* offsets() const { return reinterpret_cast<i32*>(column(kOffsets)); }
  TPP_INLINE float* products(i64 head) const { return column(kProducts + head); }
  TPP_INLINE float* logits() const { return column(kProducts + args_.heads); }
  TPP_INLINE i32 offset(i32 type) const {
    return clamp(type, 0, args_.kernels - 1) * args_.pieces * 4;
  }
  TPP_INLINE const float* table(i64 head) const {
    return args_.table.data + head * args_.kernels * args_.pieces * 4;
  }

  TPP_INLINE Vec value(i64 head, i64 j, i64 k) const {
    const float* v = j < prefix_keys_ ? args_.prefix.v.row(row_ / args_.prefix.share, head, j)
                                      : args_.later.v.row(row_, head, j - prefix_keys_);
    return load_first(v + k, args_.types - k);
  }

  TPP_INLINE void start_logits() const {
    for (i64 k = 0; k < args_.types; k += kLanes) {
      store(logits() + k, load_first(args_.base.row(row_) + k, args_.types - k));
    }
  }

  TPP_INLINE float peak(const float* scores) const {
    Vec top = splat(-INFINITY);
    for (i64 j = 0; j < keys_; j += kLanes) {
      top = max(top, only_first(load(scores + j), keys_ - j, -INFINITY));
    }
    return largest(top);
  }

  // Replaces each score by e^(score - top), and returns their sum.
  TPP_INLINE float exponentiate(float* scores, float top) const {
    Vec total{};
    for (i64 j = 0; j < keys_; j += kLanes) {
      const Vec e = only_first(exp(load(scores + j) - top), keys_ - j);
      store(scores + j, e);
      total += e;
    }
    return sum(total);
  }

  // The piece of a lag, and the fraction of it, as in lag_table/knots.h. NaN lands inside.
  TPP_INLINE IVec locate(Vec lag, Vec& fraction) const {
    const int shift = 23 - args_.octave_bits;
    const i32 last = (static_cast<i32>(args_.pieces) << shift) - 1;
    IVec bits = bits_of(min(abs(lag), splat(args_.max_lag)) / args_.unit + 1.0f) - kBitsOfOne;
    const IVec is_inside = (bits >= 0) & (bits < last);
    bits = is_inside ? bits : IVec{} + last;
    fraction = to_float(bits & ((1 << shift) - 1)) / static_cast<float>(1 << shift);
    return bits >> shift;
  }

  // Bounds phi for lags in [from, to].
  // A cubic leaves its chord on a stretch of length s by at most s^2 max|p''| / 8.
  TPP_INLINE Range range(i64 head, IVec offsets, Vec from, Vec to) const {
    Vec start;
    Vec stop;
    Vec c[4];
    IVec piece = locate(from, start);
    const IVec last = locate(to, stop);
    Range found{splat(INFINITY), splat(-INFINITY)};
    while (true) {
      gather_rows(table(head), piece * 4 + offsets, c);
      const Vec end = piece < last ? splat(1) : stop;
      const Vec at_start = cubic(c, start);
      const Vec at_end = cubic(c, end);
      const Vec bulge = (end - start) * (end - start) * (0.25f * abs(c[2]) + 0.75f * abs(c[3]));
      found.low = min(found.low, min(at_start, at_end) - bulge);
      found.high = max(found.high, max(at_start, at_end) + bulge);
      if (!any(piece < last)) return found;
      start = piece < last ? Vec{} : start;
      piece = piece < last ? piece + 1 : piece;
    }
  }

  const ThinningArgs& args_;
  i64 row_;
  i64 padded_keys_;
  i64 prefix_keys_;
  i64 keys_;
  i32 query_offset_;
  float* scratch_;
};

}  // namespace tpp::TPP_TARGET
