// One pair and cost per thread. The costs of a pair lie side by side in a warp, and share one band,
// so they branch alike. Each thread writes its own output and its own part of the scratch.
#include "common/grid.cuh"
#include "otd/body.h"

namespace tpp::TPP_TARGET {
namespace {

struct Distances {
  OtdArgs args;
  double* scratch;

  TPP_INLINE void operator()(Thread thread) const {
    Pair pair(args, scratch + thread.id() * args.scratch_size());
    NoTrace none;
    for (i64 n = thread.id(); n < args.pairs() * args.costs; n += thread.count()) {
      pair.solve(n / args.costs, n % args.costs, pair.gather(n / args.costs), none, Ignore{});
    }
  }
};

Grid grid_of(const OtdArgs& a) {
  return Grid(a.pairs() * a.costs, a.scratch_size() * sizeof(double));
}

}  // namespace

i64 scratch_bytes(const OtdArgs& a) { return grid_of(a).scratch_bytes; }

void run(const OtdArgs& a, const Device& device) {
  launch(Distances{a, static_cast<double*>(device.scratch)}, grid_of(a), device);
}

}  // namespace tpp::TPP_TARGET
