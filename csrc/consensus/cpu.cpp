// Consensus on the CPU. Each type is searched by itself, and then their lengths are adjusted.
#include <deque>
#include <optional>
#include <unordered_map>

#include "common/threads.h"
#include "consensus/args.h"
#include "consensus/search.h"

namespace tpp::TPP_TARGET {
namespace {

// One type's answer. Those with one event more and one fewer are found when they are asked for.
class Part {
 public:
  Part(i64 type, SampleTimes sample_times, const double* weights, double cost, Matching& matching)
      : type(type), search_(std::move(sample_times), weights, cost, matching) {
    move_to(search_.solve());
  }

  const Times& times() const { return current_.times; }
  // What one event more, or one fewer, adds to the risk.
  double cost_of_growing() { return more().risk - current_.risk; }
  double cost_of_shrinking() { return fewer().risk - current_.risk; }
  void grow() { move_to(more()); }
  void shrink() { move_to(fewer()); }

  const i64 type;

 private:
  void move_to(Answer answer) {
    current_ = std::move(answer);
    starts_ = search_.neighbours(current_.times);
    more_.reset();
    fewer_.reset();
  }

  const Answer& more() {
    if (!more_) more_ = search_.refine(starts_.more, /*resize=*/false);
    return *more_;
  }

  // Its risk is infinite if there is no event to take.
  const Answer& fewer() {
    if (!fewer_) {
      fewer_ = current_.times.empty() ? Answer{} : search_.refine(starts_.fewer, /*resize=*/false);
    }
    return *fewer_;
  }

  Search search_;
  Answer current_;
  Neighbours starts_;
  std::optional<Answer> more_;
  std::optional<Answer> fewer_;
};

using Parts = std::deque<Part>;  // never moves them, as a Matching points into one

// Solves each type of a group, in order of type.
Parts parts_of(const ConsensusArgs& args, i64 group, Matching& matching) {
  std::unordered_map<i64, SampleTimes> by_type;
  std::vector<i64> types;
  for (i64 s = 0; s < args.samples; ++s) {
    for (i64 n = 0; n < clamp(args.lengths.row(group)[s], 0, args.events); ++n) {
      const i64 type = args.types.row(group, s)[n];
      SampleTimes& sample_times = by_type[type];
      if (sample_times.counts.empty()) {
        sample_times.counts.resize(args.samples);
        types.push_back(type);
      }
      ++sample_times.counts[s];
      sample_times.times.push_back(args.times.row(group, s)[n]);
    }
  }
  std::sort(types.begin(), types.end());
  Parts parts;
  const double* weights = args.weights.row(group);
  for (const i64 type : types) {
    parts.emplace_back(type, std::move(by_type[type]), weights, args.cost, matching);
  }
  return parts;
}

// The first part, other than `except`, for which the change costs least. Null if there is none.
Part* cheapest(Parts& parts, double (Part::*cost_of_change)(), double slack,
               const Part* except = nullptr) {
  Part* best = nullptr;
  double least = kNever;
  for (Part& part : parts) {
    if (&part == except) continue;
    const double cost = (part.*cost_of_change)();
    if (best && !(cost < least - slack)) continue;
    best = &part;
    least = cost;
  }
  return best;
}

// Adds or removes one event if that lowers the risk, and tells whether it did.
bool resize_one(Parts& parts, double slack) {
  Part* grown = cheapest(parts, &Part::cost_of_growing, slack);
  if (grown->cost_of_growing() < -slack) {
    grown->grow();
    return true;
  }
  Part* shrunk = cheapest(parts, &Part::cost_of_shrinking, slack);
  if (shrunk->cost_of_shrinking() < -slack) {
    shrunk->shrink();
    return true;
  }
  return false;
}

// Trades an event of one type for one of another if that lowers the risk, and tells whether it did.
bool swap_one(Parts& parts, double slack) {
  Part* grown = cheapest(parts, &Part::cost_of_growing, slack);
  Part* shrunk = cheapest(parts, &Part::cost_of_shrinking, slack, grown);
  if (!shrunk || !(grown->cost_of_growing() + shrunk->cost_of_shrinking() < -slack)) return false;
  grown->grow();
  shrunk->shrink();
  return true;
}

// Takes the cheapest steps to the wanted length; then any step, or swap between types, that helps.
void adjust(Parts& parts, i64 wanted, double slack) {
  while (!parts.empty()) {
    i64 length = 0;
    for (const Part& part : parts) length += part.times().size();
    if (wanted < 0) {
      if (!resize_one(parts, slack)) return;
    } else if (length < wanted) {
      cheapest(parts, &Part::cost_of_growing, slack)->grow();
    } else if (length > wanted) {
      cheapest(parts, &Part::cost_of_shrinking, slack)->shrink();
    } else if (!swap_one(parts, slack)) {
      return;
    }
  }
}

// Merges the types' events in order of time.
void write_events(const ConsensusArgs& args, i64 group, const Parts& parts) {
  std::vector<std::pair<double, i64>> events;
  for (const Part& part : parts) {
    for (const double time : part.times()) events.push_back({time, part.type});
  }
  std::sort(events.begin(), events.end());
  const i64 length = std::min<i64>(events.size(), args.max_events);
  args.out_lengths.data[group] = length;
  for (i64 n = 0; n < length; ++n) {
    const auto [time, type] = events[n];
    args.out_times.row(group)[n] = time;
    args.out_types.row(group)[n] = type;
  }
}

}  // namespace

void consensus(const ConsensusArgs& args, const Pool& pool) {
  const i64 workers = clamp(args.batch, 1, pool.threads);
  WorkQueue queue(args.batch, workers);
  pool.run(workers, [&](i64 worker) {
    Matching matching(args.cost);
    queue.drain(worker, [&](i64 group) {
      Parts parts = parts_of(args, group, matching);
      adjust(parts, args.wanted, kTolerance * args.cost);
      write_events(args, group, parts);
    });
  });
}

}  // namespace tpp::TPP_TARGET
