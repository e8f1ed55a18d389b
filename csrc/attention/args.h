// What every attention kernel takes. All masks reduce to a range of keys for each query.
#pragma once

#include "common/view.h"

namespace tpp {

// Keys from `first` up to, but without, `end`.
struct Range {
  i32 first, end;

  i32 size() const { return end - first; }
};

struct AttentionArgs {
  i64 batch;
  i64 heads;
  i64 key_heads;
  i64 queries;
  i64 keys;
  i64 dim;
  i64 value_dim;
  View<const float> q;             // [B, H, Lq, D]
  View<const float> k;             // [B, key heads, L, D]
  View<const float> v;             // [B, key heads, L, Dv]
  View<const double> query_times;  // [B, Lq]
  View<const double> key_times;    // [B, L]
  View<const i32> ranges;          // [B, Lq, 2]
  View<float> out;                 // [B, H, Lq, Dv]
  View<float> log_normalizer;      // [B, H, Lq]; -inf where a query has no weight
  float scale;
  double dropout;
  u32 seed;

  // Only in the backward pass.
  View<const float> grad_out;
  View<float> grad_q;
  View<float> grad_k;
  View<float> grad_v;

  // Neighbouring query heads share a key head.
  i64 key_head(i64 head) const { return key_heads == heads ? head : head / (heads / key_heads); }

  // The keys that a query sees. Always within the keys, and {0, 0} if it is empty.
  Range range(i64 sequence, i64 query) const {
    const i32* given = ranges.row(sequence, query);
    const i32 first = clamp(given[0], 0, keys);
    const i32 end = clamp(given[1], 0, keys);
    return first < end ? Range{first, end} : Range{0, 0};
  }
};

}  // namespace tpp
