// Where a new event could go. It takes the nearest unmatched event of each sample, so what it saves
// is a sum of tents, which is largest at one of those events.
#pragma once

#include "consensus/samples.h"

namespace tpp::TPP_TARGET {

// The samples that have unmatched events.
struct Unmatched {
  struct Sample {
    i64 begin, end;  // in `times`
    double weight;
  };

  Times times;
  std::vector<Sample> samples;
  double weight = 0;

  void clear() {
    times.clear();
    samples.clear();
    weight = 0;
  }

  // The times that were added since the last call are those of one sample.
  TPP_INLINE void end_sample(double its_weight) {
    const i64 begin = samples.empty() ? 0 : samples.back().end, end = times.size();
    if (begin == end) return;
    samples.push_back({begin, end, its_weight});
    weight += its_weight;
  }
};

struct CandidatePlaces {
  Times times;
  Times savings;  // of an event at each time, against not being there
};

// Every place against every event, with the places along the lanes.
inline CandidatePlaces places_by_pairs(const Unmatched& unmatched, double cost) {
  constexpr int kVectors = 4, kStep = kVectors * kDoubleLanes;
  const i64 count = unmatched.times.size();
  const double* times = unmatched.times.data();
  CandidatePlaces places{unmatched.times, Times(ceil_div(count, kStep) * kStep)};
  places.times.resize(places.savings.size());
  const Doubles reach = Doubles{} + 2 * cost;
  for (i64 first = 0; first < count; first += kStep) {
    Doubles at[kVectors], saved[kVectors] = {};
    for (int v = 0; v < kVectors; ++v)
      at[v] = load<Doubles>(&places.times[first + v * kDoubleLanes]);
    for (const Unmatched::Sample& sample : unmatched.samples) {
      Doubles nearest[kVectors];
      for (int v = 0; v < kVectors; ++v) nearest[v] = reach;
      for (i64 n = sample.begin; n < sample.end; ++n) {
        for (int v = 0; v < kVectors; ++v)
          nearest[v] = smaller(magnitude(at[v] - times[n]), nearest[v]);
      }
      for (int v = 0; v < kVectors; ++v) saved[v] += sample.weight * (reach - nearest[v]);
    }
    for (int v = 0; v < kVectors; ++v)
      store(&places.savings[first + v * kDoubleLanes], saved[v] - cost);
  }
  places.times.resize(count);
  places.savings.resize(count);
  return places;
}

// Adds up the tents' sides along the sorted places.
inline CandidatePlaces places_by_sweep(const Unmatched& unmatched, double cost) {
  const Times& times = unmatched.times;
  Times places = times;
  std::sort(places.begin(), places.end());
  places.erase(std::unique(places.begin(), places.end()), places.end());
  Times level(places.size() + 1), slope(places.size() + 1);
  const auto index = [&](double t) {
    return std::lower_bound(places.begin(), places.end(), t) - places.begin();
  };
  const auto add_line = [&](i64 from, i64 to, double a, double b) {
    level[from] += a, level[to] -= a, slope[from] += b, slope[to] -= b;
  };
  const double reach = 2 * cost;
  for (const auto& [begin, end, weight] : unmatched.samples) {
    for (i64 n = begin; n < end; ++n) {
      const double t = times[n];
      const double since = t - places[0];  // so that the origin of time costs no precision
      const double from = std::max(t - reach, n > begin ? (times[n - 1] + t) / 2 : -kNever);
      const double to = std::min(t + reach, n + 1 < end ? (t + times[n + 1]) / 2 : kNever);
      const i64 peak = index(t);
      add_line(index(from), peak, weight * (reach - since), weight);
      add_line(peak, index(to), weight * (reach + since), -weight);
    }
  }
  Times savings(places.size());
  double a = -cost, b = 0;
  for (std::size_t n = 0; n < places.size(); ++n) {
    a += level[n];
    b += slope[n];
    savings[n] = a + b * (places[n] - places[0]);
  }
  return {std::move(places), std::move(savings)};
}

// In no fixed order, and perhaps with repeats.
inline CandidatePlaces places_of(const Unmatched& unmatched, double cost) {
  constexpr std::size_t kFew = 128 * kDoubleLanes;
  return (unmatched.times.size() <= kFew ? places_by_pairs : places_by_sweep)(unmatched, cost);
}

}  // namespace tpp::TPP_TARGET
