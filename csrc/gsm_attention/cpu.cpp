#include "attention/backward.h"
#include "gsm_attention/policy.h"

namespace tpp::TPP_TARGET {

void gsm_attention(const GsmArgs& a, const Pool& pool) {
  if (a.is_bias) return attend<GsmPolicy<true>>(a, pool);
  attend<GsmPolicy<false>>(a, pool);
}

}  // namespace tpp::TPP_TARGET
