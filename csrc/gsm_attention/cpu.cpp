// The entry points of GSM attention: whole sequences, and one step of a roll-out.
#include "attention/backward.h"
#include "decoding/futures.h"
#include "gsm_attention/policy.h"

namespace tpp::TPP_TARGET {

void gsm_attention(const GsmArgs& args, const Pool& pool) {
  if (args.is_bias) return attend<GsmPolicy</*Bias=*/true>>(args, pool);
  attend<GsmPolicy</*Bias=*/false>>(args, pool);
}

void gsm_decoding(const Decoding<GsmArgs>& step, const Pool& pool) {
  const auto& [args, futures] = step;
  if (args.is_bias) return decode_futures<GsmPolicy</*Bias=*/true>>(args, futures, pool);
  decode_futures<GsmPolicy</*Bias=*/false>>(args, futures, pool);
}

}  // namespace tpp::TPP_TARGET
