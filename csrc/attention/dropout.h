// The dropout mask is a hash of (seed, sequence, head, query, key): nothing is stored between the
// passes, and ops/attention/dropout.py gives the reference the same mask.
#pragma once

#include "attention/tiles.h"
#include "common/random.h"

namespace tpp::TPP_TARGET {

// The dropout of one vector of queries.
class Dropout {
 public:
  Dropout(const AttentionArgs& args, const Block& block, i64 head, int vector)
      : active_(args.dropout > 0) {
    if (!active_) return;
    UVec query;
    for (int l = 0; l < kLanes; ++l) query[l] = static_cast<u32>(block.first + vector * kLanes + l);
    const u32 head_in_batch = block.sequence * args.heads + head;
    const u32 head_hash = mix(args.seed + mix(head_in_batch));
    query_hashes_ = mix(head_hash + query);
    threshold_ = static_cast<i32>(args.dropout * (1 << 24));
    gain_ = args.dropout < 1 ? 1 / (1 - args.dropout) : 0;
  }

  TPP_INLINE Vec apply(Vec x, i64 key) const {
    if (!active_) return x;
    const UVec bits = mix(query_hashes_ ^ (static_cast<u32>(key) * 0x9e3779b9u));
    return keep((IVec)(bits >> 8) >= threshold_, x * gain_);
  }

 private:
  bool active_;
  UVec query_hashes_{};
  i32 threshold_ = 0;
  float gain_ = 1;
};

}  // namespace tpp::TPP_TARGET
