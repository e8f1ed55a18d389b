// One draw per thread. Each thread writes its own outputs and its own part of the scratch.
#include "common/launch.cuh"
#include "thinning/body.h"

namespace tpp::TPP_TARGET {
namespace {

template <class Intensity>
struct Draws {
  ThinningArgs args;
  float* scratch;

  TPP_INLINE void operator()(Thread thread) const {
    for (i64 n = thread.id(); n < args.batch * args.samples; n += thread.count()) {
      draw_range<Intensity>(args, n, n + 1, scratch + thread.id() * args.scratch_size());
    }
  }
};

LaunchShape launch_shape(const ThinningArgs& args) {
  return LaunchShape(args.batch * args.samples, args.scratch_size() * sizeof(float));
}

}  // namespace

i64 scratch_bytes(const ThinningArgs& args) { return launch_shape(args).scratch_bytes; }

void run(const ThinningArgs& args, const Device& device) {
  with_family(args.family, [&](auto tag) {
    using Intensity = typename decltype(tag)::type;
    const Draws<Intensity> draws{args, static_cast<float*>(device.scratch)};
    launch(draws, launch_shape(args), device);
  });
}

}  // namespace tpp::TPP_TARGET
