// Each worker sweeps an equal run of steps, wherever sequences begin, and has its own sums.
#include <optional>

#include "common/threads.h"
#include "hawkes_likelihood/sweep.h"

namespace tpp::TPP_TARGET {

void hawkes_likelihood(const HawkesLikelihoodArgs& a, const Pool& pool) {
  const Process process(a);
  const double work = static_cast<double>(a.steps) * (process.panels + 1);
  // A worker holds a few K x K matrices, which its steps must outweigh.
  const i64 workers = std::min(pool.workers_for(work, 8192), a.steps / (4 * a.types) + 1);
  std::vector<std::optional<LikelihoodSweep>> sweeps(workers);
  pool.run(workers, [&](i64 worker) {
    LikelihoodSweep& sweep = sweeps[worker].emplace(a, process);
    sweep.run(a.steps * worker / workers, a.steps * (worker + 1) / workers);
  });
  for (const std::optional<LikelihoodSweep>& sweep : sweeps) sweep->add_to_results();
}

}  // namespace tpp::TPP_TARGET
