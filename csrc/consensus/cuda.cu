// One group per team. Each type is searched by itself, and then their lengths are adjusted.
#include "consensus/team_search.cuh"

namespace tpp::TPP_TARGET {
namespace {

constexpr int kNoPart = -1;

enum class Change { kGrow, kShrink };

// All members make the same choices, from the same values. One of them writes a `Part`.
class Group {
 public:
  TPP_INLINE Group(const ConsensusArgs& args, i64 group, const TeamMemory& memory)
      : args_(args),
        memory_(memory),
        group_(group),
        search_(args, group, memory),
        slack_(kTolerance * args.cost) {}

  TPP_INLINE void solve() {
    for (i64 type = type_after(-1); type >= 0 && parts_ < args_.most_types;
         type = type_after(type)) {
      add_part(type);
    }
    bool may_improve = parts_ > 0;
    while (may_improve) may_improve = args_.wanted < 0 ? adjust_freely() : adjust_to_length();
    write_events();
  }

 private:
  // The least that any sample has, or -1.
  TPP_INLINE i64 type_after(i64 last) const {
    const double least = Team::least(args_.samples, [&](int s) {
      double next = INFINITY;
      for (int n = 0; n < clamp(args_.lengths.row(group_)[s], 0, args_.events); ++n) {
        const i64 type = args_.types.row(group_, s)[n];
        if (type > last) next = fmin(next, static_cast<double>(type));
      }
      return next;
    });
    return least < INFINITY ? static_cast<i64>(least) : -1;
  }

  TPP_INLINE void add_part(i64 type) {
    const i64 capacity = memory_.capacity;
    double* times = memory_.times_of_parts + parts_ * TeamMemory::kAnswersPerPart * capacity;
    Part part{};
    part.type = type;
    part.more.times = times + capacity;
    part.fewer.times = times + 2 * capacity;
    search_.select(type);
    part.current = search_.solve(times);
    keep(parts_++, search_.with_neighbours(part));
  }

  TPP_INLINE void keep(int number, const Part& part) {
    Team::once([&] { memory_.parts[number] = part; });
    Team::wait();
  }

  // What the change adds to the risk.
  TPP_INLINE double cost_of(Change change, int number) const {
    const Part& part = memory_.parts[number];
    return (change == Change::kGrow ? part.more : part.fewer).risk - part.current.risk;
  }

  // Ties go to the first.
  TPP_INLINE int cheapest(Change change, int except = kNoPart) const {
    int best = kNoPart;
    for (int number = 0; number < parts_; ++number) {
      if (number == except) continue;
      if (best == kNoPart || cost_of(change, number) < cost_of(change, best) - slack_)
        best = number;
    }
    return best;
  }

  // Tells whether the change could be made.
  __host__ __device__ __noinline__ bool make(Change change, int number) {
    if (cost_of(change, number) == INFINITY) return false;
    Part part = memory_.parts[number];
    Answer& next = change == Change::kGrow ? part.more : part.fewer;
    double* freed = part.current.times;
    part.current = next;
    next.times = freed;
    search_.select(part.type);
    keep(number, search_.with_neighbours(part));
    return true;
  }

  // Adds or removes an event if that lowers the risk, and tells whether it did.
  TPP_INLINE bool adjust_freely() {
    const int grown = cheapest(Change::kGrow);
    if (cost_of(Change::kGrow, grown) < -slack_) return make(Change::kGrow, grown);
    const int shrunk = cheapest(Change::kShrink);
    return cost_of(Change::kShrink, shrunk) < -slack_ && make(Change::kShrink, shrunk);
  }

  // Takes the cheapest step towards the wanted length, or there a swap of types that helps.
  TPP_INLINE bool adjust_to_length() {
    const int grown = cheapest(Change::kGrow);
    if (length() < args_.wanted) return make(Change::kGrow, grown);
    if (length() > args_.wanted) return make(Change::kShrink, cheapest(Change::kShrink));
    const int shrunk = cheapest(Change::kShrink, grown);
    if (shrunk == kNoPart) return false;
    const bool helps = cost_of(Change::kGrow, grown) + cost_of(Change::kShrink, shrunk) < -slack_;
    return helps && make(Change::kGrow, grown) && make(Change::kShrink, shrunk);
  }

  TPP_INLINE i64 length() const {
    i64 events = 0;
    for (int number = 0; number < parts_; ++number) events += memory_.parts[number].current.count;
    return events;
  }

  // The place of a part's event i, in order of time and then of type.
  TPP_INLINE i64 place_of(int number, int i) const {
    const double time = memory_.parts[number].current.times[i];
    i64 place = i;
    for (int other = 0; other < parts_; ++other) {
      const Answer& answer = memory_.parts[other].current;
      for (int j = 0; other != number && j < answer.count; ++j) {
        place += answer.times[j] < time || (answer.times[j] == time && other < number);
      }
    }
    return place;
  }

  TPP_INLINE void write_events() const {
    Team::once([&] { args_.out_lengths.data[group_] = clamp(length(), 0, args_.max_events); });
    Team::share(parts_, [&](int number) {
      const Part& part = memory_.parts[number];
      for (int i = 0; i < part.current.count; ++i) {
        const i64 place = place_of(number, i);
        if (place >= args_.max_events) break;
        args_.out_times.row(group_)[place] = part.current.times[i];
        args_.out_types.row(group_)[place] = part.type;
      }
    });
    Team::wait();
  }

  const ConsensusArgs& args_;
  const TeamMemory& memory_;
  i64 group_;
  TeamSearch search_;
  double slack_;
  int parts_ = 0;
};

struct Groups {
  ConsensusArgs args;
  char* scratch;
  i64 bytes_per_team;

  TPP_INLINE void operator()(Thread thread) const {
    if (!Team::has_member(thread)) return;
    const TeamMemory memory(args, scratch + thread.block * bytes_per_team);
    for (i64 group = thread.block; group < args.batch; group += thread.blocks) {
      Group(args, group, memory).solve();
    }
  }
};

LaunchShape launch_shape(const ConsensusArgs& args) {
  return LaunchShape::of_teams(args.batch, TeamMemory(args, nullptr).bytes);
}

}  // namespace

i64 scratch_bytes(const ConsensusArgs& args) { return launch_shape(args).scratch_bytes; }

void run(const ConsensusArgs& args, const Device& device) {
  const Groups groups{args, static_cast<char*>(device.scratch), TeamMemory(args, nullptr).bytes};
  launch(groups, launch_shape(args), device);
}

}  // namespace tpp::TPP_TARGET
