// The forward pass for one query per sequence, as in a cached roll-out step. The tiles would use
// one lane of each vector, so here the keys lie along the lanes.
//
// Beyond forward.h, a policy has decode(x, phi), which gives the `Terms` of one vector of keys.
#pragma once

#include "attention/backward.h"
#include "lag_table/knots.h"
#include "lag_table/smoothness.h"

namespace tpp::TPP_TARGET {

template <class Policy>
class Decoder {
 public:
  using Args = typename Policy::Args;

  explicit Decoder(const Args& args)
      : args_(args),
        knots_(args),
        places_(ceil_div(args.keys, kLanes)),
        scores_(ceil_div(args.keys, kLanes)),
        weights_(ceil_div(args.keys, kLanes)) {}

  void run(i64 sequence) {
    const Range keys = args_.range(sequence, 0);
    if (keys.size() <= kShortCache && sequence + 2 < args_.batch) prefetch(sequence + 2, keys);
    locate(sequence, keys);
    for (i64 head = 0; head < args_.heads; ++head) {
      const float factor = weigh(sequence, head, keys);
      sum_values(sequence, head, keys, factor);
    }
  }

 private:
  static constexpr i64 kShortCache = 64;

  // Where one vector of keys falls in a head's table.
  struct Place {
    IVec query;
    IVec key;
    Vec fraction;
  };

  // Reads phi for one vector of keys.
  struct Phi {
    const Args& args;
    i64 sequence;
    i64 head;
    i64 first_key;
    const Place& place;

    TPP_INLINE Vec of_query(i64 kernel) const { return read(kernel, place.query); }
    TPP_INLINE Vec of_keys(i64 kernel) const { return read(kernel, place.key); }
    TPP_INLINE Vec read(i64 kernel, IVec offsets) const {
      Vec coefficients[4];
      gather_rows(args.table + kernel * args.kernel_size() + head * args.head_size(), offsets,
                  coefficients);
      return cubic(coefficients, place.fraction);
    }
  };

  // A short cache is spread over more streams of memory than the processor prefetches by itself.
  TPP_INLINE void prefetch(i64 sequence, Range keys) const {
    for (i64 head = 0; head < args_.key_heads; ++head) {
      for (i64 j = keys.first; j < keys.end; ++j) {
        __builtin_prefetch(args_.k.row(sequence, head, j));
        __builtin_prefetch(args_.v.row(sequence, head, j));
      }
    }
  }

  void locate(i64 sequence, Range keys) {
    const i32 query_type =
        args_.query_types ? args_.within_table(*args_.query_types.row(sequence)) : 0;
    const i32 type_size = args_.type_size();
    for (i64 j = keys.first, n = 0; j < keys.end; j += kLanes, ++n) {
      alignas(64) float lags[kLanes] = {};
      alignas(64) i32 offsets[kLanes] = {};
      for (i64 l = 0; l < std::min<i64>(kLanes, keys.end - j); ++l) {
        lags[l] = *args_.query_times.row(sequence) - args_.key_times.row(sequence)[j + l];
        offsets[l] = args_.within_table(args_.key_types.row(sequence)[j + l]) * type_size;
      }
      const IVec piece = knots_.locate(load(lags), places_[n].fraction);
      places_[n].query = piece + query_type * type_size;
      places_[n].key = piece + load<IVec>(offsets);
    }
  }

  // q.k of up to kLanes keys from `first`.
  TPP_INLINE Vec products(i64 sequence, i64 head, i64 first, i64 end) const {
    const float* query = args_.q.row(sequence, head);
    const Strided<const float> keys{args_.k.row(sequence, args_.key_head(head)), args_.k.stride[2]};
    const i64 dim = args_.dim;
    Quad groups[kLanes / 4] = {};
    for (i64 g = 0; g < kLanes / 4 && first + 4 * g < end; ++g) {
      const float* rows[4];
      for_each<4>([&](int l)
                      TPP_LAMBDA { rows[l] = keys.row(std::min(first + 4 * g + l, end - 1)); });
      Vec dots[4] = {};
      for (i64 d = 0; d < dim; d += kLanes) {
        const Vec q = load_first(query + d, dim - d);
        for_each<4>([&](int l) TPP_LAMBDA { dots[l] += q * load_first(rows[l] + d, dim - d); });
      }
      groups[g] = sum_each(std::move(dots));
    }
    return detail::join(groups, detail::Lanes{});
  }

  // Fills `weights_`, and returns the factor that normalises them.
  TPP_INLINE float weigh(i64 sequence, i64 head, Range keys) {
    Vec peaks = splat(-kInfinity);
    for (i64 j = keys.first, n = 0; j < keys.end; j += kLanes, ++n) {
      const Vec x = products(sequence, head, j, keys.end) * (args_.scale * kLog2E);
      const Phi phi{args_, sequence, head, j, places_[n]};
      const Terms terms = Policy::decode(x, phi);
      scores_[n] = only_first(terms.score, keys.end - j, -kInfinity);
      weights_[n] = terms.weight;
      peaks = max(peaks, scores_[n]);
    }
    if (!Policy::kSoftmax) {
      *args_.log_normalizer.row(sequence, head) = keys.size() ? 0 : -kInfinity;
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
    *args_.log_normalizer.row(sequence, head) = peak * kLn2 + std::log(total);
    return 1 / total;
  }

  TPP_INLINE void sum_values(i64 sequence, i64 head, Range keys, float factor) const {
    const float* weights = reinterpret_cast<const float*>(weights_.get());
    const float* values = args_.v.row(sequence, args_.key_head(head), keys.first);
    for (i64 d = 0; d < args_.value_dim; d += kLanes) {
      const i64 left = args_.value_dim - d;
      Vec sums[4] = {};  // one sum would wait for its own last addition
      in_groups(keys.size(), [&](i64 first, auto size) TPP_LAMBDA {
        for_each<size>([&](int n) TPP_LAMBDA {
          const i64 j = first + n;
          sums[n] += weights[j] * load_first(values + j * args_.v.stride[2] + d, left);
        });
      });
      const Vec total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
      const float* lanes = reinterpret_cast<const float*>(&total);
      copy_row(args_.out.row(sequence, head) + d, lanes, std::min<i64>(kLanes, left), factor);
    }
  }

  const Args& args_;
  Knots knots_;
  Buffer<Place> places_;
  Buffer<Vec> scores_;
  Buffer<Vec> weights_;
};

// Runs the decoder where it applies, and else the tiled loops.
template <class Policy>
void attend_or_decode(const typename Policy::Args& args, const Pool& pool) {
  if (args.grad_out || args.queries > 1 || args.dropout > 0) {
    return attend<Policy>(with_smoothness(args, pool), pool);
  }
  const i64 workers = attention_workers(args, pool);
  WorkQueue queue(args.batch, workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    Decoder<Policy> decoder(args);
    queue.drain(worker, [&](i64 sequence) { decoder.run(sequence); });
  });
}

}  // namespace tpp::TPP_TARGET
