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
  i64 batch, heads, key_heads, queries, keys, dim, value_dim;
  View<const float> q;                        // [B, H, Lq, D]
  View<const float> k, v;                     // [B, key heads, L, D]
  View<const double> query_times, key_times;  // [B, L]
  View<const i32> ranges;                     // [B, Lq, 2]
  View<float> out;                            // [B, H, Lq, Dv]
  View<float> log_normalizer;                 // [B, H, Lq]; -inf where a query has no weight
  float scale;
  double dropout;
  u32 seed;
  View<const float> grad_out;  // these four only in the backward pass
  View<float> grad_q, grad_k, grad_v;

  // A key head serves neighbouring query heads.
  i64 key_head(i64 head) const { return key_heads == heads ? head : head / (heads / key_heads); }

  // Always within the keys, and {0, 0} if it is empty.
  Range range(i64 b, i64 query) const {
    const i32* given = ranges.row(b, query);
    const i32 first = clamp(given[0], 0, keys);
    const i32 end = clamp(given[1], 0, keys);
    return first < end ? Range{first, end} : Range{0, 0};
  }
};

}  // namespace tpp
