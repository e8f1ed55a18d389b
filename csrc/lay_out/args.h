#pragma once

#include "common/view.h"

namespace tpp {

// See `lay_out` in ops/attention/layout.py. Absent lengths, query times and `given` are null.
struct LayOutArgs {
  i64 batch, queries, keys;
  bool causal;
  View<const double> times, query_times;
  View<const i64> lengths, query_lengths, given;
  View<double> key_times, at, max_lag;  // max_lag is NaN if anything is wrong with the input
  View<i32> visible;

  template <class F>
  void fields(F f) {
    TPP_FIELD(batch), TPP_FIELD(queries), TPP_FIELD(keys), TPP_FIELD(causal), TPP_FIELD(times);
    TPP_FIELD(query_times), TPP_FIELD(lengths), TPP_FIELD(query_lengths), TPP_FIELD(given);
    TPP_FIELD(key_times), TPP_FIELD(at), TPP_FIELD(max_lag), TPP_FIELD(visible);
  }
};

}  // namespace tpp
