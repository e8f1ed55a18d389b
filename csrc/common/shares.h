// A backward pass whose workers each sum the gradients of shared parameters.
#pragma once

#include <memory>

#include "common/simd.h"
#include "common/threads.h"

namespace tpp::TPP_TARGET {

// Each worker makes a Pass(args), and calls backward(first, count) on its share of [0, items),
// `chunk` items at a time. The shares are fixed, so one thread count gives one result. Then each
// pass's add_totals() is called in turn.
template <class Pass, class Args>
void backward_in_shares(const Args& args, i64 items, i64 chunk, i64 workers, const Pool& pool) {
  std::vector<std::unique_ptr<Pass>> passes(workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    passes[worker] = std::make_unique<Pass>(args);
    const i64 end = items * (worker + 1) / workers;
    for (i64 first = items * worker / workers; first < end; first += chunk) {
      passes[worker]->backward(first, std::min(chunk, end - first));
    }
  });
  for (const auto& pass : passes) pass->add_totals();
}

}  // namespace tpp::TPP_TARGET
