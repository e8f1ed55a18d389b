#pragma once

#include "common/view.h"

namespace tpp {

// In the order of FAMILIES in ops/thinning/launch.py.
enum Family : int { kSoftplusLinear, kExpLinear, kExpDecay, kSoftplusDecay, kSteps, kReadout };

// Keys of the attention readout. Each row of them serves `share` consecutive rows of the batch.
struct KeyArgs {
  i64 count, share;
  View<const float> k, v;    // [rows, H, count, D] and [rows, H, count, K]
  View<const double> times;  // [rows, count]
  View<const i32> types;     // [rows, count]
  View<const i32> lengths;   // [rows]
};

struct ThinningArgs {
  int family;
  i64 batch, samples, types;
  View<const i64> seed;        // [1]
  View<const double> start;    // [B, 1]
  View<const double> horizon;  // [B, 1]
  View<float> out_gaps;        // [B, S]
  View<i64> out_types;         // [B, S]

  View<const float> base, second, decay;  // [B, K]; `second` is the slope or the jump

  i64 pieces;
  View<const float> knots, rates;  // [P] and [B, P, K]

  i64 heads, dim, kernels;  // `base` is the readout's bias
  View<const float> q;      // [B, H, D]
  KeyArgs prefix, own;      // the query has the time and type of the last own key
  View<const float> table;  // contiguous [H, kernels, pieces, 4]
  int octave_bits;
  float unit, max_lag, scale;

  template <class F>
  void fields(F f) {
    TPP_FIELD(family), TPP_FIELD(batch), TPP_FIELD(samples), TPP_FIELD(types), TPP_FIELD(seed);
    TPP_FIELD(start), TPP_FIELD(horizon), TPP_FIELD(out_gaps), TPP_FIELD(out_types),
        TPP_FIELD(base);
    TPP_FIELD(second), TPP_FIELD(decay), TPP_FIELD(knots), TPP_FIELD(rates);
    if (family >= kSteps) TPP_FIELD(pieces);
    if (family != kReadout) return;
    TPP_FIELD(heads), TPP_FIELD(dim), TPP_FIELD(kernels), TPP_FIELD(q), TPP_FIELD(table);
    TPP_FIELD(octave_bits), TPP_FIELD(unit), TPP_FIELD(max_lag), TPP_FIELD(scale);
    TPP_FIELD(prefix.count), TPP_FIELD(prefix.share), TPP_FIELD(prefix.k), TPP_FIELD(prefix.v);
    TPP_FIELD(prefix.times), TPP_FIELD(prefix.types), TPP_FIELD(prefix.lengths);
    TPP_FIELD(own.count), TPP_FIELD(own.share), TPP_FIELD(own.k), TPP_FIELD(own.v);
    TPP_FIELD(own.times), TPP_FIELD(own.types), TPP_FIELD(own.lengths);
  }

  // Rounded up to the widest vector.
  TPP_INLINE i64 key_room() const { return ceil_div(prefix.count + own.count, 16) * 16; }
  TPP_INLINE i64 type_room() const { return ceil_div(types, 16) * 16; }
  // Floats of working memory that one worker or CUDA thread needs.
  TPP_INLINE i64 scratch_size() const {
    return family == kReadout ? (heads + 6) * key_room() + type_room() : 0;
  }
};

}  // namespace tpp
