// The arguments of thinning, for every family of intensities.
#pragma once

#include "common/view.h"

namespace tpp {

// As `Family` in ops/thinning/launch.py.
enum Family : int { kSoftplusLinear, kExpLinear, kExpDecay, kSoftplusDecay, kSteps, kReadout };

// Keys of the attention readout. `share` consecutive rows of the batch read each row of them.
struct KeyArgs {
  i64 count;
  i64 share;
  View<const float> k;       // [rows, H, count, D]
  View<const float> v;       // [rows, H, count, K]
  View<const double> times;  // [rows, count]
  View<const i32> types;     // [rows, count]
  View<const i32> lengths;   // [rows]
};

struct ThinningArgs {
  int family;
  i64 batch;
  i64 samples;
  i64 types;
  View<const i64> seed;        // [1]
  View<const double> start;    // [B, 1]
  View<const double> horizon;  // [B, 1]
  View<float> out_gaps;        // [B, S]
  View<i64> out_types;         // [B, S]
  View<float> nan_flag;        // [1], or none. See `draw_range`

  // The families with a formula.
  View<const float> base;           // [B, K]
  View<const float> slope_or_jump;  // [B, K]
  View<const float> decay;          // [B, K]

  // Steps. The readout's table has `pieces` too.
  i64 pieces;
  View<const float> knots;  // [P]
  View<const float> rates;  // [B, P, K]

  // The attention readout, whose bias is `base`.
  i64 heads;
  i64 dim;
  i64 kernels;
  View<const float> q;  // [B, H, D]
  KeyArgs prefix;       // the keys that rows share
  KeyArgs later;        // each row's keys after those; the query has the time and type of the last
  View<const float> table;  // contiguous [H, kernels, pieces, 4]
  int octave_bits;
  float unit;
  float max_lag;
  float scale;

  template <class Visit>
  void fields(Visit visit) {
    TPP_FIELD(family);
    TPP_FIELD(batch);
    TPP_FIELD(samples);
    TPP_FIELD(types);
    TPP_FIELD(seed);
    TPP_FIELD(start);
    TPP_FIELD(horizon);
    TPP_FIELD(out_gaps);
    TPP_FIELD(out_types);
    TPP_FIELD(nan_flag);
    TPP_FIELD(base);
    TPP_FIELD(slope_or_jump);
    TPP_FIELD(decay);
    TPP_FIELD(knots);
    TPP_FIELD(rates);
    if (family == kSteps || family == kReadout) TPP_FIELD(pieces);
    if (family != kReadout) return;
    TPP_FIELD(heads);
    TPP_FIELD(dim);
    TPP_FIELD(kernels);
    TPP_FIELD(q);
    TPP_FIELD(table);
    TPP_FIELD(octave_bits);
    TPP_FIELD(unit);
    TPP_FIELD(max_lag);
    TPP_FIELD(scale);
    TPP_FIELD(prefix.count);
    TPP_FIELD(prefix.share);
    TPP_FIELD(prefix.k);
    TPP_FIELD(prefix.v);
    TPP_FIELD(prefix.times);
    TPP_FIELD(prefix.types);
    TPP_FIELD(prefix.lengths);
    TPP_FIELD(later.count);
    TPP_FIELD(later.share);
    TPP_FIELD(later.k);
    TPP_FIELD(later.v);
    TPP_FIELD(later.times);
    TPP_FIELD(later.types);
    TPP_FIELD(later.lengths);
  }

  // Rounded up to the widest vector.
  TPP_INLINE i64 padded_keys() const { return ceil_div(prefix.count + later.count, 16) * 16; }
  TPP_INLINE i64 padded_types() const { return ceil_div(types, 16) * 16; }

  // The columns of the readout's scratch, besides one for each head; see readout.h.
  static constexpr int kFixedColumns = 6;

  // Floats of working memory that one worker or CUDA thread needs.
  TPP_INLINE i64 scratch_size() const {
    return family == kReadout ? (heads + kFixedColumns) * padded_keys() + padded_types() : 0;
  }
};

}  // namespace tpp
