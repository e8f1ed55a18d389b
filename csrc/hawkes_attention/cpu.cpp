// The entry points of Hawkes attention: whole sequences, and one step of a roll-out.
#include "decoding/futures.h"
#include "hawkes_attention/policy.h"
#include "lag_table/decode.h"

namespace tpp::TPP_TARGET {

void hawkes_attention(const TableArgs& args, const Pool& pool) {
  if (args.kernels == 3) return attend_or_decode<HawkesPolicy</*ThreeKernels=*/true>>(args, pool);
  attend_or_decode<HawkesPolicy</*ThreeKernels=*/false>>(args, pool);
}

void hawkes_decoding(const Decoding<TableArgs>& step, const Pool& pool) {
  const auto& [args, futures] = step;
  if (args.kernels == 3) {
    return decode_futures<HawkesPolicy</*ThreeKernels=*/true>>(args, futures, pool);
  }
  decode_futures<HawkesPolicy</*ThreeKernels=*/false>>(args, futures, pool);
}

}  // namespace tpp::TPP_TARGET
