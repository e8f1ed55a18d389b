// The Hawkes likelihood on the CPU.
// Each worker sweeps an equal run of steps, wherever sequences begin, and has its own sums.
#include <optional>

#include "common/threads.h"
#include "hawkes_likelihood/sweep.h"

namespace tpp::TPP_TARGET {

void hawkes_likelihood(const HawkesLikelihoodArgs& args, const Pool& pool) {
  const Process process(args);
  const double work = static_cast<double>(args.steps) * (process.panels + 1);
  // A worker holds a few K x K matrices, which its steps must outweigh.
  const i64 workers = std::min(pool.workers_for(work, 8192), args.steps / (4 * args.types) + 1);
  std::vector<std::optional<LikelihoodSweep>> sweeps(workers);
  pool.run(workers, [&](i64 worker) {
    LikelihoodSweep& sweep = sweeps[worker].emplace(args, process);
    sweep.run(args.steps * worker / workers, args.steps * (worker + 1) / workers);
  });
  for (const std::optional<LikelihoodSweep>& sweep : sweeps) sweep->add_to_results();
}

}  // namespace tpp::TPP_TARGET
