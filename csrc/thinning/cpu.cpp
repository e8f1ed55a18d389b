#include "common/threads.h"
#include "thinning/body.h"

namespace tpp::TPP_TARGET {

void thinning(const ThinningArgs& a, const Pool& pool) {
  const i64 draws = a.batch * a.samples, run = a.family == kReadout ? 8 : 128;
  const i64 workers = pool.workers_for(draws, run);
  WorkQueue queue(ceil_div(draws, run), workers);
  with_family(a.family, [&](auto tag) {
    pool.run(workers, [&](i64 w) {
      const FlushSubnormals flush;
      const Buffer<float> scratch(a.scratch_size());
      queue.drain(w, [&](i64 item) {
        draw_range<typename decltype(tag)::type>(a, item * run, std::min(draws, (item + 1) * run),
                                                 scratch.get());
      });
    });
  });
}

}  // namespace tpp::TPP_TARGET
