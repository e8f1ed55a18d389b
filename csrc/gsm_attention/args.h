#pragma once

#include "attention/args.h"

namespace tpp {

struct GsmArgs : AttentionArgs {
  i64 components;
  bool is_bias;
  // [B, L, 3 M]: c, s and w of each component; see ops/gsm_attention/reference.py.
  View<const float> query_features, key_features;
  View<float> grad_query_features, grad_key_features;  // only in the backward pass
};

}  // namespace tpp
