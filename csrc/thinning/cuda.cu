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

LaunchShape launch_shape(const ThinningArgs& a) {
  return LaunchShape(a.batch * a.samples, a.scratch_size() * sizeof(float));
}

}  // namespace

i64 scratch_bytes(const ThinningArgs& a) { return launch_shape(a).scratch_bytes; }

void run(const ThinningArgs& a, const Device& device) {
  with_family(a.family, [&](auto tag) {
    launch(Draws<typename decltype(tag)::type>{a, static_cast<float*>(device.scratch)},
           launch_shape(a), device);
  });
}

}  // namespace tpp::TPP_TARGET
