#include "attention/backward.h"
#include "decoding/futures.h"
#include "gsm_attention/policy.h"

namespace tpp::TPP_TARGET {

void gsm_attention(const GsmArgs& a, const Pool& pool) {
  if (a.is_bias) return attend<GsmPolicy<true>>(a, pool);
  attend<GsmPolicy<false>>(a, pool);
}

void gsm_decoding(const Decoding<GsmArgs>& step, const Pool& pool) {
  const auto& [a, futures] = step;
  if (a.is_bias) return decode_futures<GsmPolicy<true>>(a, futures, pool);
  decode_futures<GsmPolicy<false>>(a, futures, pool);
}

}  // namespace tpp::TPP_TARGET
