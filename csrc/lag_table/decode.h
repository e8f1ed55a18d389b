// The forward pass for one query per sequence, as in a cached roll-out step. The tiles would use
// one lane of each vector, so here the keys lie along the lanes.
//
// Beyond forward.h, a policy has decode(x, phi), which gives the `Terms` of one vector of keys.
#pragma once

#include "attention/backward.h"
#include "lag_table/knots.h"

namespace tpp::TPP_TARGET {

template <class Policy>
class Decoder {
 public:
  explicit Decoder(const TableArgs& a)
      : a_(a),
        knots_(a),
        places_(ceil_div(a.keys, kLanes)),
        scores_(ceil_div(a.keys, kLanes)),
        weights_(ceil_div(a.keys, kLanes)) {}

  void run(i64 b) {
    const Range keys = a_.range(b, 0);
    if (keys.size() <= kShortCache && b + 2 < a_.batch) prefetch(b + 2, keys);
    locate(b, keys);
    for (i64 h = 0; h < a_.heads; ++h) {
      const float factor = weigh(b, h, keys);
      sum_values(b, h, keys, factor);
    }
  }

 private:
  static constexpr i64 kShortCache = 64;

  // Where one vector of keys falls in a head's table.
  struct Place {
    IVec query, key;
    Vec fraction;
  };

  struct Phi {
    const float* table;  // of one head
    i64 kernel_size;
    const Place& place;

    TPP_INLINE Vec of_query(i64 kernel) const { return read(kernel, place.query); }
    TPP_INLINE Vec of_keys(i64 kernel) const { return read(kernel, place.key); }
    TPP_INLINE Vec read(i64 kernel, IVec offsets) const {
      Vec c[4];
      gather_rows(table + kernel * kernel_size, offsets, c);
      return cubic(c, place.fraction);
    }
  };

  // A short cache lies in more streams than the processor follows by itself.
  TPP_INLINE void prefetch(i64 b, Range keys) const {
    for (i64 h = 0; h < a_.key_heads; ++h) {
      for (i64 j = keys.first; j < keys.end; ++j) {
        __builtin_prefetch(a_.k.row(b, h, j));
        __builtin_prefetch(a_.v.row(b, h, j));
      }
    }
  }

  void locate(i64 b, Range keys) {
    const i32 query_type = a_.query_types ? a_.within_table(*a_.query_types.row(b)) : 0;
    const i32 type_size = a_.type_size();
    for (i64 j = keys.first, n = 0; j < keys.end; j += kLanes, ++n) {
      alignas(64) float lags[kLanes] = {};
      alignas(64) i32 offsets[kLanes] = {};
      for (i64 l = 0; l < std::min<i64>(kLanes, keys.end - j); ++l) {
        lags[l] = *a_.query_times.row(b) - a_.key_times.row(b)[j + l];
        offsets[l] = a_.within_table(a_.key_types.row(b)[j + l]) * type_size;
      }
      const IVec piece = knots_.locate(load(lags), places_[n].fraction);
      places_[n].query = piece + query_type * type_size;
      places_[n].key = piece + load<IVec>(offsets);
    }
  }

  // q.k of up to kLanes keys from `first`.
  TPP_INLINE Vec products(i64 b, i64 h, i64 first, i64 end) const {
    const i64 key_head = a_.key_head(h);
    Quad groups[kLanes / 4] = {};
    for (i64 g = 0; g < kLanes / 4 && first + 4 * g < end; ++g) {
      Vec dots[4] = {};
      for (i64 d = 0; d < a_.dim; d += kLanes) {
        const Vec q = load_first(a_.q.row(b, h) + d, a_.dim - d);
        TPP_UNROLL
        for (int l = 0; l < 4; ++l) {
          const float* k = a_.k.row(b, key_head, std::min(first + 4 * g + l, end - 1));
          dots[l] += q * load_first(k + d, a_.dim - d);
        }
      }
      groups[g] = sum_each(std::move(dots));
    }
    return detail::join(groups, detail::Lanes{});
  }

  // Fills `weights_`, and returns the factor that normalises them.
  TPP_INLINE float weigh(i64 b, i64 h, Range keys) {
    Vec peaks = splat(-kInfinity);
    for (i64 j = keys.first, n = 0; j < keys.end; j += kLanes, ++n) {
      const Vec x = products(b, h, j, keys.end) * (a_.scale * kLog2E);
      const Phi phi{a_.table + h * a_.head_size(), a_.kernel_size(), places_[n]};
      const Terms terms = Policy::decode(x, phi);
      scores_[n] = only_first(terms.score, keys.end - j, -kInfinity);
      weights_[n] = terms.weight;
      peaks = max(peaks, scores_[n]);
    }
    if (!Policy::kSoftmax) {
      *a_.log_normalizer.row(b, h) = keys.size() ? 0 : -kInfinity;
      return 1;
    }
    const float peak = largest(peaks);
    Vec totals{};
    for (i64 n = 0; n * kLanes < keys.size(); ++n) {
      const Vec p = exp2(scores_[n] - peak);
      totals += p;
      weights_[n] *= p;
    }
    const float total = keys.size() ? sum(totals) : 1;
    *a_.log_normalizer.row(b, h) = peak * kLn2 + std::log(total);
    return 1 / total;
  }

  TPP_INLINE void sum_values(i64 b, i64 h, Range keys, float factor) const {
    const float* weights = reinterpret_cast<const float*>(weights_.get());
    const float* values = a_.v.row(b, a_.key_head(h), keys.first);
    for (i64 d = 0; d < a_.value_dim; d += kLanes) {
      const i64 left = a_.value_dim - d;
      Vec total{};
      for (i64 j = 0; j < keys.size(); ++j) {
        total += weights[j] * load_first(values + j * a_.v.stride[2] + d, left);
      }
      const float* lanes = reinterpret_cast<const float*>(&total);
      copy_row(a_.out.row(b, h) + d, lanes, std::min<i64>(kLanes, left), factor);
    }
  }

  const TableArgs& a_;
  Knots knots_;
  Buffer<Place> places_;
  Buffer<Vec> scores_, weights_;
};

template <class Policy>
void attend_or_decode(const TableArgs& a, const Pool& pool) {
  if (a.grad_out || a.queries > 1 || a.dropout > 0) return attend<Policy>(a, pool);
  const i64 workers = attention_workers(a, pool);
  WorkQueue queue(a.batch, workers);
  pool.run(workers, [&](i64 w) {
    const FlushSubnormals flush;
    Decoder<Policy> decoder(a);
    queue.drain(w, [&](i64 b) { decoder.run(b); });
  });
}

}  // namespace tpp::TPP_TARGET
