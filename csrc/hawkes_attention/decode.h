// The forward pass for one query per sequence, as in a cached roll-out step. The tiles would use
// one lane of each vector, so here the keys lie along the lanes.
#pragma once

#include "attention/forward.h"
#include "hawkes_attention/grid.h"

namespace tpp::TPP_TARGET {

class Decoder {
 public:
  explicit Decoder(const HawkesArgs& a)
      : a_(a),
        grid_(a),
        fractions_(ceil_div(a.keys, kLanes)),
        scores_(ceil_div(a.keys, kLanes)),
        weights_(ceil_div(a.keys, kLanes)),
        pieces_(2 * ceil_div(a.keys, kLanes)) {}

  void run(i64 b) {
    const i64 keys = clamp(*a_.visible.row(b), 0, a_.keys);
    // A short cache lies in more streams than the processor follows by itself.
    for (i64 h = 0; keys <= kShortCache && b + 2 < a_.batch && h < a_.heads; ++h) {
      for (i64 j = 0; j < keys; ++j) {
        __builtin_prefetch(a_.k.row(b + 2, h, j)), __builtin_prefetch(a_.v.row(b + 2, h, j));
      }
    }
    for (i64 j = 0, n = 0; j < keys; j += kLanes, ++n) {
      alignas(64) float lags[kLanes] = {};
      alignas(64) i32 offsets[kLanes] = {};
      for (i64 l = 0; l < std::min<i64>(kLanes, keys - j); ++l) {
        lags[l] = *a_.query_times.row(b) - a_.key_times.row(b)[j + l];
        offsets[l] = type_offset(a_, a_.key_types.row(b)[j + l]);
      }
      const IVec piece = grid_.locate(load(lags), fractions_[n]);
      pieces_[2 * n] = piece + type_offset(a_, *a_.query_types.row(b));
      pieces_[2 * n + 1] = piece + load<IVec>(offsets);
    }
    for (i64 h = 0; h < a_.heads; ++h) attend(b, h, keys);
  }

 private:
  static constexpr i64 kShortCache = 64;

  TPP_INLINE Vec phi(i64 kernel, i64 head, i64 n, int side) const {
    Vec c[4];
    gather_rows(a_.table.data + (kernel * a_.heads + head) * a_.types * a_.pieces * 4,
                pieces_[2 * n + side], c);
    return cubic(c, fractions_[n]);
  }

  // q.k of up to kLanes keys from `first`.
  TPP_INLINE Vec products(i64 b, i64 h, i64 first, i64 keys) const {
    Quad groups[kLanes / 4] = {};
    for (i64 g = 0; g < kLanes / 4 && first + 4 * g < keys; ++g) {
      Vec dots[4] = {};
      for (i64 d = 0; d < a_.dim; d += kLanes) {
        const Vec q = load_first(a_.q.row(b, h) + d, a_.dim - d);
        TPP_UNROLL
        for (int l = 0; l < 4; ++l) {
          dots[l] +=
              q * load_first(a_.k.row(b, h, std::min(first + 4 * g + l, keys - 1)) + d, a_.dim - d);
        }
      }
      groups[g] = sum_each(std::move(dots));
    }
    return detail::join(groups, detail::Lanes{});
  }

  void attend(i64 b, i64 h, i64 keys) {
    const bool three = a_.kernels == 3;
    Vec peaks = splat(-kInfinity), totals{};
    for (i64 j = 0, n = 0; j < keys; j += kLanes, ++n) {
      const Vec key = phi(three, h, n, 1);
      scores_[n] = only_first(products(b, h, j, keys) * (a_.scale * kLog2E) * phi(0, h, n, 0) * key,
                              keys - j, -kInfinity);
      weights_[n] = three ? phi(2, h, n, 1) : key;
      peaks = max(peaks, scores_[n]);
    }
    const float peak = largest(peaks);
    for (i64 n = 0; n * kLanes < keys; ++n) {
      const Vec p = exp2(scores_[n] - peak);
      totals += p, weights_[n] *= p;
    }
    const float total = keys ? sum(totals) : 1, *weights = reinterpret_cast<float*>(weights_.get());
    *a_.log_normalizer.row(b, h) = peak * kLn2 + std::log(total);
    for (i64 d = 0; d < a_.value_dim; d += kLanes) {
      Vec mean{};
      for (i64 j = 0; j < keys; ++j)
        mean += weights[j] * load_first(a_.v.row(b, h, j) + d, a_.value_dim - d);
      copy_row(a_.out.row(b, h) + d, reinterpret_cast<float*>(&mean),
               std::min<i64>(kLanes, a_.value_dim - d), 1 / total);
    }
  }

  const HawkesArgs& a_;
  Grid grid_;
  Buffer<Vec> fractions_, scores_, weights_;
  Buffer<IVec> pieces_;  // the query's and the keys', for each vector of keys
};

inline void decode(const HawkesArgs& a, const Pool& pool) {
  const i64 workers = attention_workers(a, pool);
  WorkQueue queue(a.batch, workers);
  pool.run(workers, [&](i64) {
    [[maybe_unused]] const FlushSubnormals flush;
    Decoder decoder(a);
    queue.drain([&](i64 b) { decoder.run(b); });
  });
}

}  // namespace tpp::TPP_TARGET
