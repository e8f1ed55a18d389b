// What every attention kernel takes. All masks reduce to `visible`.
#pragma once

#include "common/view.h"

namespace tpp {

struct AttentionArgs {
  i64 batch, heads, queries, keys, dim, value_dim;
  View<const float> q, k, v;                  // [B, H, L, D]
  View<const double> query_times, key_times;  // [B, L]
  View<const i32> visible;                    // [B, Lq]: a query sees this many first keys
  View<float> out;                            // [B, H, Lq, Dv]
  View<float> log_normalizer;                 // [B, H, Lq]; -inf where a query has no weight
  float scale;
  double dropout;
  u32 seed;
  View<const float> grad_out;  // these four only in the backward pass
  View<float> grad_q, grad_k, grad_v;

  template <class F>
  void fields(F f) {
    TPP_FIELD(batch), TPP_FIELD(heads), TPP_FIELD(queries), TPP_FIELD(keys), TPP_FIELD(dim);
    TPP_FIELD(value_dim), TPP_FIELD(q), TPP_FIELD(k), TPP_FIELD(v), TPP_FIELD(query_times);
    TPP_FIELD(key_times), TPP_FIELD(visible), TPP_FIELD(out), TPP_FIELD(log_normalizer);
    TPP_FIELD(scale), TPP_FIELD(dropout), TPP_FIELD(seed);
    TPP_FIELD(grad_out), TPP_FIELD(grad_q), TPP_FIELD(grad_k), TPP_FIELD(grad_v);
  }
};

}  // namespace tpp
