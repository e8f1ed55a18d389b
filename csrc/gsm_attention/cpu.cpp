#include "attention/backward.h"
#include "gsm_attention/policy.h"

namespace tpp::TPP_TARGET {

void gsm_attention_forward(const GsmArgs& a, const Pool& pool) {
  if (a.is_bias) return attention_forward<GsmPolicy<true>>(a, pool);
  attention_forward<GsmPolicy<false>>(a, pool);
}

void gsm_attention_backward(const GsmArgs& a, const Pool& pool) {
  if (a.is_bias) return attention_backward<GsmPolicy<true>>(a, pool);
  attention_backward<GsmPolicy<false>>(a, pool);
}

}  // namespace tpp::TPP_TARGET
