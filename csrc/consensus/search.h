// Local search for the events of one type with the least weighted mean OTD to the samples.
// ops/consensus/reference.py has the same steps.
#pragma once

#include <numeric>
#include <set>

#include "consensus/args.h"
#include "consensus/matching.h"

namespace tpp::TPP_TARGET {

struct Answer {
  Times times;
  double risk = kNever;
};

// Where to search from, for an answer with one event more, and with one fewer.
struct Neighbours {
  Times more;
  Times fewer;
};

class Search {
 public:
  Search(SampleTimes sample_times, const double* weights, double cost, Matching& matching)
      : sample_times_(std::move(sample_times)),
        samples_(sample_times_, weights),
        matching_(matching),
        cost_(cost),
        slack_(kTolerance * cost) {}

  // Starts from the best of the few samples whose counts are nearest the mean.
  Answer solve() {
    const std::vector<i32>& counts = sample_times_.counts;
    const i64 usual = samples_.mean_count + 0.5 + 1e-9;
    Answer start;
    i64 tried = 0;
    for (i64 distance = 0; tried < std::min<i64>(kStarts, counts.size()); ++distance) {
      const double* times = sample_times_.times.data();
      for (std::size_t s = 0; s < counts.size() && tried < kStarts; times += counts[s++]) {
        if (std::abs(counts[s] - usual) != distance) continue;
        ++tried;
        Times sample(times, times + counts[s]);
        const double risk = matching_.risk(samples_, sample);
        if (risk < start.risk - slack_) start = {std::move(sample), risk};
      }
    }
    return refine(std::move(start.times), /*resize=*/true);
  }

  Neighbours neighbours(const Times& times) {
    if (!matching_.holds(samples_, times)) matching_.align(samples_, times);
    Neighbours found{times, times};
    const CandidatePlaces places = places_of(matching_.unmatched(), cost_);
    found.more.push_back(places.times.empty() ? times.back() : best_of(places));
    if (!times.empty()) found.fewer.erase(found.fewer.begin() + weakest(times));
    return found;
  }

  // Aligns and moves, and with `resize` deletes and inserts, until the risk stops falling.
  Answer refine(Times times, bool resize) {
    Answer best;
    while (true) {
      std::sort(times.begin(), times.end());
      if (best.risk < kNever && times == best.times) return best;
      const double risk = matching_.align(samples_, times);
      if (!(risk < best.risk - slack_)) return best;
      best = {std::move(times), risk};
      times = resize ? insertions() : Times{};
      times.reserve(times.size() + best.times.size());
      for (std::size_t i = 0; i < best.times.size(); ++i) {
        const double moved = matching_.partners(i).median(best.times[i]);
        if (!resize || saving(i, moved) > -slack_) times.push_back(moved);
      }
    }
  }

 private:
  // What event i saves at `time`, against not being there.
  double saving(i64 i, double time) const {
    return matching_.partners(i).saving(time, 2 * cost_) - cost_;
  }

  // The first event that saves as little as any, so that rounding does not settle ties.
  i64 weakest(const Times& times) const {
    Times savings(times.size());
    for (std::size_t i = 0; i < times.size(); ++i) savings[i] = saving(i, times[i]);
    const double least = *std::min_element(savings.begin(), savings.end()) + slack_;
    const auto is_least = [&](double saved) { return !(saved > least); };
    return std::find_if(savings.begin(), savings.end(), is_least) - savings.begin();
  }

  // The earliest place that saves as much as any.
  double best_of(const CandidatePlaces& places) const {
    const double most = *std::max_element(places.savings.begin(), places.savings.end()) - slack_;
    double earliest = kNever;
    for (std::size_t n = 0; n < places.times.size(); ++n) {
      if (!(places.savings[n] < most)) earliest = std::min(earliest, places.times[n]);
    }
    return earliest;
  }

  // All places that save something and are too far apart to compete.
  Times insertions() {
    const Unmatched& unmatched = matching_.unmatched();
    if (unmatched.weight <= 0.5) return {};  // an event pays only if half the weight matches it
    const CandidatePlaces places = places_of(unmatched, cost_);
    // Ranked on a coarse scale, so that rounding does not settle ties.
    std::vector<std::pair<double, double>> ranked;
    for (std::size_t n = 0; n < places.times.size(); ++n) {
      if (places.savings[n] > slack_) {
        const double rank = -std::floor(places.savings[n] / (kRankStep * slack_) + kRankOffset);
        ranked.push_back({rank, places.times[n]});
      }
    }
    std::sort(ranked.begin(), ranked.end());
    std::set<double> chosen;
    for (const auto& [rank, time] : ranked) {
      const auto near = chosen.upper_bound(time - 4 * cost_);
      const bool is_apart = near == chosen.end() || *near >= time + 4 * cost_;
      if (is_apart) chosen.insert(time);
    }
    return {chosen.begin(), chosen.end()};
  }

  SampleTimes sample_times_;
  Samples samples_;
  Matching& matching_;
  double cost_;
  double slack_;  // risks closer than this count as equal
};

}  // namespace tpp::TPP_TARGET
