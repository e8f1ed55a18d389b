#include <deque>
#include <optional>
#include <tuple>
#include <unordered_map>

#include "common/threads.h"
#include "consensus/args.h"
#include "consensus/search.h"

namespace tpp::TPP_TARGET {
namespace {

// One type's answer. Those with one event more and one fewer are found when they are asked for.
class Part {
 public:
  Part(i64 type, Listed listed, const double* weights, double cost, Matching& matching)
      : type(type), search_(std::move(listed), weights, cost, matching) {
    move_to(search_.solve());
  }

  const Times& times() const { return now_.times; }
  double adding() { return more().risk - now_.risk; }
  double removing() { return fewer().risk - now_.risk; }
  void grow() { move_to(more()); }
  void shrink() { move_to(fewer()); }

  const i64 type;

 private:
  void move_to(Answer answer) {
    now_ = std::move(answer);
    starts_ = search_.neighbours(now_.times);
    more_.reset();
    fewer_.reset();
  }

  const Answer& more() {
    if (!more_) more_ = search_.refine(starts_.more, false);
    return *more_;
  }

  // Of infinite risk if there is no event to take.
  const Answer& fewer() {
    if (!fewer_) fewer_ = now_.times.empty() ? Answer{} : search_.refine(starts_.fewer, false);
    return *fewer_;
  }

  Search search_;
  Answer now_;
  Neighbours starts_;
  std::optional<Answer> more_, fewer_;
};

using Parts = std::deque<Part>;  // which never moves them: a Matching points into one

// In order of type.
Parts parts_of(const ConsensusArgs& a, i64 b, Matching& matching) {
  std::unordered_map<i64, Listed> found;
  std::vector<i64> types;
  for (i64 s = 0; s < a.samples; ++s) {
    for (i64 n = 0; n < clamp(a.lengths.row(b)[s], 0, a.events); ++n) {
      const i64 type = a.types.row(b, s)[n];
      Listed& listed = found[type];
      if (listed.counts.empty()) {
        listed.counts.resize(a.samples);
        types.push_back(type);
      }
      ++listed.counts[s];
      listed.times.push_back(a.times.row(b, s)[n]);
    }
  }
  std::sort(types.begin(), types.end());
  Parts parts;
  for (const i64 type : types)
    parts.emplace_back(type, std::move(found[type]), a.weights.row(b), a.cost, matching);
  return parts;
}

// Takes the cheapest steps to the wanted length; then any step, or swap between types, that pays.
void adjust(Parts& parts, i64 wanted, double slack) {
  const auto cheapest = [&](double (Part::*change)(), const Part* except = nullptr) {
    Part* best = nullptr;
    double least = kNever;
    for (Part& part : parts) {
      if (&part == except) continue;
      const double price = (part.*change)();
      if (best && !(price < least - slack)) continue;
      best = &part;
      least = price;
    }
    return best;
  };
  while (!parts.empty()) {
    i64 length = 0;
    for (const Part& part : parts) length += part.times().size();
    if (wanted < 0) {
      if (Part* grown = cheapest(&Part::adding); grown->adding() < -slack) {
        grown->grow();
      } else if (Part* shrunk = cheapest(&Part::removing); shrunk->removing() < -slack) {
        shrunk->shrink();
      } else {
        return;
      }
    } else if (length < wanted) {
      cheapest(&Part::adding)->grow();
    } else if (length > wanted) {
      cheapest(&Part::removing)->shrink();
    } else {
      Part* grown = cheapest(&Part::adding);
      Part* shrunk = cheapest(&Part::removing, grown);
      if (!shrunk || !(grown->adding() + shrunk->removing() < -slack)) return;
      grown->grow();
      shrunk->shrink();
    }
  }
}

}  // namespace

void consensus(const ConsensusArgs& a, const Pool& pool) {
  const i64 workers = clamp(a.batch, 1, pool.threads);
  WorkQueue queue(a.batch, workers);
  pool.run(workers, [&](i64 w) {
    Matching matching(a.cost);
    queue.drain(w, [&](i64 b) {
      Parts parts = parts_of(a, b, matching);
      adjust(parts, a.wanted, 1e-9 * a.cost);
      std::vector<std::pair<double, i64>> events;
      for (const Part& part : parts) {
        for (const double time : part.times()) events.push_back({time, part.type});
      }
      std::sort(events.begin(), events.end());
      const i64 length = a.out_lengths.data[b] = std::min<i64>(events.size(), a.room);
      for (i64 n = 0; n < length; ++n)
        std::tie(a.out_times.row(b)[n], a.out_types.row(b)[n]) = events[n];
    });
  });
}

}  // namespace tpp::TPP_TARGET
