#include "attention/backward.h"
#include "hawkes_attention/decode.h"
#include "hawkes_attention/policy.h"

namespace tpp::TPP_TARGET {

void hawkes_attention_forward(const HawkesArgs& a, const Pool& pool) {
  if (a.queries == 1 && a.dropout == 0) return decode(a, pool);
  if (a.kernels == 3) return attention_forward<HawkesPolicy<true>>(a, pool);
  attention_forward<HawkesPolicy<false>>(a, pool);
}

void hawkes_attention_backward(const HawkesArgs& a, const Pool& pool) {
  if (a.kernels == 3) return attention_backward<HawkesPolicy<true>>(a, pool);
  attention_backward<HawkesPolicy<false>>(a, pool);
}

}  // namespace tpp::TPP_TARGET
