// The arguments of the kernels that check events and find each query's range of keys.
// ops/timeline/layout.py is the reference of both. What is absent is null.
#pragma once

#include "common/view.h"

namespace tpp {

// Rows of right-padded sequences, or one row of packed ones.
struct Sequences {
  i64 batch;
  i64 size;                 // of a row
  i64 packed;               // the number of sequences, with `offsets`
  View<const i64> lengths;  // [B]
  View<const i64> offsets;  // [packed + 1]

  struct Span {
    i64 row;
    i64 start;
    i64 stop;
  };

  i64 count() const { return offsets ? packed : batch; }

  // Where sequence n lies. Always within the rows.
  Span operator[](i64 n) const {
    if (!offsets) return {n, 0, lengths ? clamp(lengths.data[n], 0, size) : size};
    const i64 start = clamp(offsets.data[n], 0, size);
    return {0, start, clamp(offsets.data[n + 1], start, size)};
  }
};

struct Summary {
  double span;  // NaN if anything is wrong
  double longest_gap;
  double largest_type;
  i64 gaps;
  i64 coarse_gaps;  // see ops/timeline/resolution.py
};

struct ScanArgs {
  Sequences sequences;
  bool ordered;
  bool was_float32;
  View<const double> times;
  View<const i64> types;
  View<double> clean_times;
  View<i32> clean_types;
  Summary* summary;
};

struct RangesArgs {
  Sequences keys;
  Sequences queries;
  View<const double> key_times;
  View<const double> query_times;
  View<const i64> visible;
  bool causal;
  i64 window;
  double max_lag;
  View<i32> ranges;  // [B, Lq, 2]
  double* reach;     // the largest |lag| of any visible pair; NaN if `visible` is wrong
};

}  // namespace tpp
