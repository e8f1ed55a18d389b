#include "common/threads.h"
#include "otd/body.h"
#include "otd/trace.h"

namespace tpp::TPP_TARGET {
namespace {

// Where each event of `sorted` stands in its sequence.
std::vector<i64> positions(const ByType& sorted, const i64* types, i64 count) {
  std::vector<i64> next(sorted.starts, sorted.starts + count), found(sorted.length);
  for (i64 i = 0; i < sorted.length; ++i) found[next[types[i]]++] = i;
  return found;
}

void align(const OtdArgs& args, const Pair& pair, i64 index, Trace& trace) {
  const std::vector<i64> in_a = positions(pair.a, args.a.types.row(pair.row_a), args.types);
  const std::vector<i64> in_b = positions(pair.b, args.b.types.row(pair.row_b), args.types);
  for (i64 first = 0; first < args.costs; first += kDoubleLanes) {
    pair.solve(index, first, true, trace, [&](i64 k) {
      for (i64 c = first; c < std::min(args.costs, first + kDoubleLanes); ++c) {
        i64* partners = args.alignment.row(index, c);
        trace.walk(c - first, [&](i64 i, i64 j) {
          partners[in_a[pair.a.starts[k] + i]] = in_b[pair.b.starts[k] + j];
        });
      }
      trace.clear();
    });
  }
}

}  // namespace

void otd(const OtdArgs& args, const Pool& pool) {
  const i64 pairs = args.pairs();
  const i64 workers =
      std::min(pairs, pool.workers_for(1.0 * pairs * (args.a.events + args.b.events), 1e3));
  WorkQueue queue(pairs, std::max<i64>(workers, 1));
  pool.run(workers, [&](i64) {
    const Buffer<double> scratch(args.scratch_size(kDoubleLanes));
    Pair pair(args, scratch.get());
    Trace trace;
    NoTrace none;
    queue.drain([&](i64 index) {
      const bool valid = pair.gather(index);
      if (valid && args.alignment) return align(args, pair, index, trace);
      for (i64 first = 0; first < args.costs; first += kDoubleLanes)
        pair.solve(index, first, valid, none, Ignore{});
    });
  });
}

}  // namespace tpp::TPP_TARGET
