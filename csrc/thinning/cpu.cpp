// Thinning on the CPU: workers take the draws a chunk at a time.
#include "common/threads.h"
#include "thinning/body.h"

namespace tpp::TPP_TARGET {

void thinning(const ThinningArgs& args, const Pool& pool) {
  const i64 draws = args.batch * args.samples;
  const i64 chunk = args.family == kReadout ? 8 : 128;
  const i64 workers = pool.workers_for(draws, chunk);
  WorkQueue queue(ceil_div(draws, chunk), workers);
  with_family(args.family, [&](auto tag) {
    using Intensity = typename decltype(tag)::type;
    pool.run(workers, [&](i64 worker) {
      const FlushSubnormals flush;
      const Buffer<float> scratch(args.scratch_size());
      queue.drain(worker, [&](i64 item) {
        const i64 last = std::min(draws, (item + 1) * chunk);
        draw_range<Intensity>(args, item * chunk, last, scratch.get());
      });
    });
  });
}

}  // namespace tpp::TPP_TARGET
