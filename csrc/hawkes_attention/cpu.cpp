#include "hawkes_attention/policy.h"
#include "lag_table/decode.h"

namespace tpp::TPP_TARGET {

void hawkes_attention(const TableArgs& a, const Pool& pool) {
  if (a.kernels == 3) return attend_or_decode<HawkesPolicy<true>>(a, pool);
  attend_or_decode<HawkesPolicy<false>>(a, pool);
}

}  // namespace tpp::TPP_TARGET
