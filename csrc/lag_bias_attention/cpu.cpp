#include "decoding/futures.h"
#include "lag_bias_attention/policy.h"
#include "lag_table/decode.h"

namespace tpp::TPP_TARGET {

void lag_bias_attention(const LagBiasArgs& a, const Pool& pool) {
  if (a.is_silu) return attend_or_decode<LagBiasPolicy<false>>(a, pool);
  attend_or_decode<LagBiasPolicy<true>>(a, pool);
}

void lag_bias_decoding(const Decoding<LagBiasArgs>& step, const Pool& pool) {
  const auto& [a, futures] = step;
  if (a.is_silu) return decode_futures<LagBiasPolicy<false>>(a, futures, pool);
  decode_futures<LagBiasPolicy<true>>(a, futures, pool);
}

}  // namespace tpp::TPP_TARGET
