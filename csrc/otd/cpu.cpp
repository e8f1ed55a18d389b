// OTD on the CPU: workers take pairs from a queue, with the costs along the lanes.
#include <optional>

#include "common/threads.h"
#include "otd/alignment.h"
#include "otd/body.h"

namespace tpp::TPP_TARGET {
namespace {

template <int Vectors>
void run_worker(const OtdArgs& args, WorkQueue& queue, i64 worker) {
  const Buffer<char> scratch(Sweep<Vectors>::scratch_bytes(args));
  Sweep<Vectors> sweep(args, scratch.get());
  sweep.use_costs(0);
  std::optional<Aligner> aligner;
  if (args.alignment) aligner.emplace(args);
  queue.drain(worker, [&](i64 pair) {
    for (i64 first = 0; first < args.costs; first += sweep.kCosts) {
      if (args.costs > sweep.kCosts) sweep.use_costs(first);
      sweep.solve(pair);
    }
    double& distance = *args.out.row(pair);
    if (aligner && !std::isnan(distance) && !aligner->align(pair)) distance = NAN;
  });
}

// The instance of `run_worker` that takes as many of the costs at once as it can.
auto worker_for(i64 costs) {
  const i64 vectors = ceil_div(costs, kDoubleLanes);
  if (vectors <= 1) return &run_worker<1>;
  if (vectors == 2) return &run_worker<2>;
  return &run_worker<4>;
}

}  // namespace

void otd(const OtdArgs& args, const Pool& pool) {
  const i64 pairs = args.pairs();
  const double events = 1.0 * pairs * (args.a.events + args.b.events);
  const i64 workers = std::min(pairs, pool.workers_for(events, 1e3));
  WorkQueue queue(pairs, std::max<i64>(workers, 1));
  const auto solve = worker_for(args.costs);
  pool.run(workers, [&](i64 worker) { solve(args, queue, worker); });
}

}  // namespace tpp::TPP_TARGET
