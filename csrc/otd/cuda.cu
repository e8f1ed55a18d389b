// One pair and cost per thread. The costs of a pair lie side by side in a warp, and take the same
// steps. Each thread writes its own output and its own part of the scratch.
#include "common/launch.cuh"
#include "otd/body.h"

namespace tpp::TPP_TARGET {
namespace {

struct Distances {
  OtdArgs args;
  char* scratch;

  TPP_INLINE void operator()(Thread thread) const {
    Sweep<1> sweep(args, scratch + thread.id() * Sweep<1>::scratch_bytes(args));
    for (i64 n = thread.id(); n < args.pairs() * args.costs; n += thread.count()) {
      sweep.use_costs(n % args.costs);
      sweep.solve(n / args.costs);
    }
  }
};

LaunchShape launch_shape(const OtdArgs& args) {
  return LaunchShape(args.pairs() * args.costs, Sweep<1>::scratch_bytes(args));
}

}  // namespace

i64 scratch_bytes(const OtdArgs& args) { return launch_shape(args).scratch_bytes; }

void run(const OtdArgs& args, const Device& device) {
  launch(Distances{args, static_cast<char*>(device.scratch)}, launch_shape(args), device);
}

}  // namespace tpp::TPP_TARGET
