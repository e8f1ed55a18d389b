#pragma once

#include "attention/args.h"

namespace tpp {

struct HawkesArgs : AttentionArgs {
  View<const i32> query_types, key_types;  // [B, L]
  // Contiguous [kernels, H, K, pieces, 4]. One kernel, or one each for query, key and value.
  // A signed table holds the pieces of negative lags in its second half.
  View<const float> table;
  View<float> grad_table;  // zeros on entry; null when not wanted
  i64 kernels, types, pieces;
  int octave_bits;  // an octave has 2^octave_bits pieces
  float unit;
  bool is_signed;

  template <class F>
  void fields(F f) {
    AttentionArgs::fields(f);
    TPP_FIELD(query_types), TPP_FIELD(key_types), TPP_FIELD(table), TPP_FIELD(grad_table);
    TPP_FIELD(kernels), TPP_FIELD(types), TPP_FIELD(pieces), TPP_FIELD(octave_bits);
    TPP_FIELD(unit), TPP_FIELD(is_signed);
  }
};

}  // namespace tpp
