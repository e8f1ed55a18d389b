// The arguments of GSM attention.
#pragma once

#include "attention/args.h"

namespace tpp {

struct GsmArgs : AttentionArgs {
  i64 components;
  bool is_bias;  // the kernel is added to the scores, and else multiplies the weights
  // [B, L, 3 M]: c, s and w of each component; see ops/gsm_attention/reference.py.
  View<const float> query_features;
  View<const float> key_features;
  // Only in the backward pass.
  View<float> grad_query_features;
  View<float> grad_key_features;
};

}  // namespace tpp
