// One pair and cost per thread. The costs of a pair lie side by side in a warp, and take the same
// steps. Each thread writes its own output and its own part of the scratch.
#include "common/launch.cuh"
#include "otd/short_rows.cuh"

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

template <int Columns>
struct ShortDistances {
  OtdArgs args;

  TPP_INLINE void operator()(Thread thread) const {
    for (i64 n = thread.id(); n < args.pairs() * args.costs; n += thread.count()) {
      const i64 pair = n / args.costs;
      const i64 cost = n % args.costs;
      const Sequence a(args.a, args.row_a(pair));
      const Sequence b(args.b, args.row_b(pair));
      const bool valid = is_valid(a, args.types) && is_valid(b, args.types);
      const double distance =
          short_distance(ByType<Columns>(a), ByType<Columns>(b), args.reach.data[cost] / 2);
      args.out.row(pair)[cost] = valid ? distance * args.move_cost : NAN;
    }
  }
};

LaunchShape launch_shape(const OtdArgs& args) {
  const i64 bytes_per_thread =
      most_events(args) <= kShortEvents ? 0 : Sweep<1>::scratch_bytes(args);
  return LaunchShape(args.pairs() * args.costs, bytes_per_thread);
}

}  // namespace

i64 scratch_bytes(const OtdArgs& args) { return launch_shape(args).scratch_bytes; }

void run(const OtdArgs& args, const Device& device) {
  constexpr int kUsualEvents = 20;  // of a forecast that is scored
  const LaunchShape shape = launch_shape(args);
  if (most_events(args) > kShortEvents) {
    launch(Distances{args, static_cast<char*>(device.scratch)}, shape, device);
  } else if (most_events(args) <= kUsualEvents) {
    launch(ShortDistances<kUsualEvents>{args}, shape, device);
  } else {
    launch(ShortDistances<kShortEvents>{args}, shape, device);
  }
}

}  // namespace tpp::TPP_TARGET
