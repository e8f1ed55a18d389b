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
  TPP_INLINE void end_sample(double sample_weight) {
    const i64 begin = samples.empty() ? 0 : samples.back().end;
    const i64 end = times.size();
    if (begin == end) return;
    samples.push_back({begin, end, sample_weight});
    weight += sample_weight;
  }
};

struct CandidatePlaces {
  Times times;
  Times savings;  // of an event at each time, against not being there
};

// Every place against every event, with the places along the lanes.
inline CandidatePlaces places_by_pairs(const Unmatched& unmatched, double cost) {
  constexpr int kVectors = 4;
  constexpr int kStep = kVectors * kDoubleLanes;
  const i64 count = unmatched.times.size();
  const double* times = unmatched.times.data();
  CandidatePlaces places{unmatched.times, Times(ceil_div(count, kStep) * kStep)};
  places.times.resize(places.savings.size());
  const Doubles reach = Doubles{} + 2 * cost;
  for (i64 first = 0; first < count; first += kStep) {
    Doubles at[kVectors];
    Doubles saved[kVectors] = {};
    for (int v = 0; v < kVectors; ++v) {
      at[v] = load<Doubles>(&places.times[first + v * kDoubleLanes]);
    }
    for (const Unmatched::Sample& sample : unmatched.samples) {
      Doubles nearest[kVectors];
      for (int v = 0; v < kVectors; ++v) nearest[v] = reach;
      for (i64 n = sample.begin; n < sample.end; ++n) {
        for (int v = 0; v < kVectors; ++v) {
          nearest[v] = smaller(magnitude(at[v] - times[n]), nearest[v]);
        }
      }
      for (int v = 0; v < kVectors; ++v) saved[v] += sample.weight * (reach - nearest[v]);
    }
    for (int v = 0; v < kVectors; ++v) {
      store(&places.savings[first + v * kDoubleLanes], saved[v] - cost);
    }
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
  // How the sum of the lines changes at each place.
  Times level_steps(places.size() + 1);
  Times slope_steps(places.size() + 1);
  const auto index = [&](double time) {
    return std::lower_bound(places.begin(), places.end(), time) - places.begin();
  };
  const auto add_line = [&](i64 from, i64 to, double level, double slope) {
    level_steps[from] += level;
    level_steps[to] -= level;
    slope_steps[from] += slope;
    slope_steps[to] -= slope;
  };
  const double reach = 2 * cost;
  for (const auto& [begin, end, weight] : unmatched.samples) {
    for (i64 n = begin; n < end; ++n) {
      const double time = times[n];
      const double since = time - places[0];  // so that the origin of time costs no precision
      const double from = std::max(time - reach, n > begin ? (times[n - 1] + time) / 2 : -kNever);
      const double to = std::min(time + reach, n + 1 < end ? (time + times[n + 1]) / 2 : kNever);
      const i64 peak = index(time);
      add_line(index(from), peak, weight * (reach - since), weight);
      add_line(peak, index(to), weight * (reach + since), -weight);
    }
  }
  Times savings(places.size());
  double level = -cost;
  double slope = 0;
  for (std::size_t n = 0; n < places.size(); ++n) {
    level += level_steps[n];
    slope += slope_steps[n];
    savings[n] = level + slope * (places[n] - places[0]);
  }
  return {std::move(places), std::move(savings)};
}

// In no fixed order, and perhaps with repeats.
inline CandidatePlaces places_of(const Unmatched& unmatched, double cost) {
  constexpr std::size_t kFew = 128 * kDoubleLanes;
  if (unmatched.times.size() <= kFew) return places_by_pairs(unmatched, cost);
  return places_by_sweep(unmatched, cost);
}

}  // namespace tpp::TPP_TARGET
