#include "decoding/futures.h"
#include "hawkes_attention/policy.h"
#include "lag_table/decode.h"

namespace tpp::TPP_TARGET {

void hawkes_attention(const TableArgs& a, const Pool& pool) {
  if (a.kernels == 3) return attend_or_decode<HawkesPolicy<true>>(a, pool);
  attend_or_decode<HawkesPolicy<false>>(a, pool);
}

void hawkes_decoding(const Decoding<TableArgs>& step, const Pool& pool) {
  const auto& [a, futures] = step;
  if (a.kernels == 3) return decode_futures<HawkesPolicy<true>>(a, futures, pool);
  decode_futures<HawkesPolicy<false>>(a, futures, pool);
}

}  // namespace tpp::TPP_TARGET
