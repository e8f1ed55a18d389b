// The entry points of lag-bias attention: whole sequences, and one step of a roll-out.
#include "decoding/futures.h"
#include "lag_bias_attention/policy.h"
#include "lag_table/decode.h"

namespace tpp::TPP_TARGET {

void lag_bias_attention(const LagBiasArgs& args, const Pool& pool) {
  if (args.is_silu) return attend_or_decode<LagBiasPolicy</*Softmax=*/false>>(args, pool);
  attend_or_decode<LagBiasPolicy</*Softmax=*/true>>(args, pool);
}

void lag_bias_decoding(const Decoding<LagBiasArgs>& step, const Pool& pool) {
  const auto& [args, futures] = step;
  if (args.is_silu) return decode_futures<LagBiasPolicy</*Softmax=*/false>>(args, futures, pool);
  decode_futures<LagBiasPolicy</*Softmax=*/true>>(args, futures, pool);
}

}  // namespace tpp::TPP_TARGET
