#include <optional>

#include "common/threads.h"
#include "otd/alignment.h"
#include "otd/body.h"

namespace tpp::TPP_TARGET {
namespace {

template <int Vectors>
void work(const OtdArgs& args, WorkQueue& queue, i64 w) {
  const Buffer<char> scratch(Sweep<Vectors>::scratch_bytes(args));
  Sweep<Vectors> sweep(args, scratch.get());
  sweep.use_costs(0);
  std::optional<Aligner> aligner;
  if (args.alignment) aligner.emplace(args);
  queue.drain(w, [&](i64 pair) {
    for (i64 first = 0; first < args.costs; first += sweep.kCosts) {
      if (args.costs > sweep.kCosts) sweep.use_costs(first);
      sweep.solve(pair);
    }
    double& distance = *args.out.row(pair);
    if (aligner && !std::isnan(distance) && !aligner->align(pair)) distance = NAN;
  });
}

}  // namespace

void otd(const OtdArgs& args, const Pool& pool) {
  const i64 pairs = args.pairs();
  const i64 workers =
      std::min(pairs, pool.workers_for(1.0 * pairs * (args.a.events + args.b.events), 1e3));
  WorkQueue queue(pairs, std::max<i64>(workers, 1));
  const i64 vectors = ceil_div(args.costs, kDoubleLanes);
  const auto worker = vectors <= 1 ? work<1> : vectors == 2 ? work<2> : work<4>;
  pool.run(workers, [&](i64 w) { worker(args, queue, w); });
}

}  // namespace tpp::TPP_TARGET
