#include <map>

#include "common/threads.h"
#include "consensus/args.h"
#include "consensus/search.h"

namespace tpp::TPP_TARGET {
namespace {

// One type's answer, and its neighbours with one event more and one fewer.
struct Part {
  i64 type;
  Search search;
  Answer now, more, fewer;

  void move_to(Answer answer) {
    now = std::move(answer), more = search.grown(now), fewer = search.shrunk(now);
  }
  double adding() const { return more.risk - now.risk; }
  double removing() const { return fewer.risk - now.risk; }
};

std::vector<Part> parts_of(const ConsensusArgs& a, i64 b) {
  std::map<i64, std::pair<Times, std::vector<i64>>> found;
  for (i64 s = 0; s < a.samples; ++s) {
    for (i64 n = 0; n < clamp(a.lengths.row(b)[s], 0, a.events); ++n) {
      auto& [times, starts] = found[a.types.row(b, s)[n]];
      starts.resize(s + 1, times.size());
      times.push_back(a.times.row(b, s)[n]);
    }
  }
  std::vector<Part> parts;
  for (auto& [type, entry] : found) {
    entry.second.resize(a.samples + 1, entry.first.size());
    parts.push_back(
        {type,
         Search(std::move(entry.first), std::move(entry.second), a.weights.row(b), a.cost),
         {},
         {},
         {}});
    parts.back().move_to(parts.back().search.solve());
  }
  return parts;
}

// Takes the cheapest steps to the wanted length; then any step, or swap between types, that pays.
void adjust(std::vector<Part>& parts, i64 wanted, double slack) {
  const auto cheapest = [&](double (Part::*change)() const, const Part* except) {
    Part* best = nullptr;
    for (Part& part : parts) {
      if (&part != except && (!best || (part.*change)() < (best->*change)() - slack)) best = &part;
    }
    return best;
  };
  while (!parts.empty()) {
    i64 length = 0;
    for (const Part& part : parts) length += part.now.times.size();
    Part* grow = cheapest(&Part::adding, nullptr);
    const bool free = wanted < 0;
    if (free ? grow->adding() < -slack : length < wanted) {
      grow->move_to(grow->more);
      continue;
    }
    Part* shrink = cheapest(&Part::removing, length == wanted ? grow : nullptr);
    if (free ? shrink->removing() < -slack : length > wanted) {
      shrink->move_to(shrink->fewer);
    } else if (!free && shrink && grow->adding() + shrink->removing() < -slack) {
      grow->move_to(grow->more), shrink->move_to(shrink->fewer);
    } else {
      return;
    }
  }
}

}  // namespace

void consensus(const ConsensusArgs& a, const Pool& pool) {
  const i64 workers = clamp(a.batch, 1, pool.threads);
  WorkQueue queue(a.batch, workers);
  pool.run(workers, [&](i64) {
    queue.drain([&](i64 b) {
      std::vector<Part> parts = parts_of(a, b);
      adjust(parts, a.wanted, 1e-9 * a.cost);
      std::vector<std::pair<double, i64>> events;
      for (const Part& part : parts) {
        for (const double time : part.now.times) events.push_back({time, part.type});
      }
      std::sort(events.begin(), events.end());
      const i64 length = a.out_lengths.data[b] = std::min<i64>(events.size(), a.room);
      for (i64 n = 0; n < length; ++n)
        std::tie(a.out_times.row(b)[n], a.out_types.row(b)[n]) = events[n];
    });
  });
}

}  // namespace tpp::TPP_TARGET
