// The search for the events of one type, by a team whose members share out the samples.
// It takes the steps of `Search` in ops/consensus/reference.py.
#pragma once

#include "common/team.cuh"
#include "consensus/team_memory.cuh"

namespace tpp::TPP_TARGET {

// Each method ends with a wait, so all members may then read what it wrote.
class TeamSearch {
 public:
  TPP_INLINE TeamSearch(const ConsensusArgs& args, i64 group, const TeamMemory& memory)
      : args_(args),
        memory_(memory),
        group_(group),
        samples_(args.samples),
        weights_(args.weights.row(group)),
        reach_(2 * args.cost),
        slack_(kTolerance * args.cost) {}

  // Later calls are about this type.
  TPP_INLINE void select(i64 type) {
    Team::share(samples_, [&](int s) {
      const i64 length = clamp(args_.lengths.row(group_)[s], 0, args_.events);
      int count = 0;
      for (int n = 0; n < length; ++n) {
        if (args_.types.row(group_, s)[n] != type) continue;
        memory_.times(count++, s) = args_.times.row(group_, s)[n];
      }
      memory_.counts[s] = count;
    });
    Team::wait();
  }

  // Refines the best of the few samples whose counts are nearest the mean.
  TPP_INLINE Answer solve(double* into) {
    const double mean = Team::sum(samples_, [&](int s) { return weights_[s] * memory_.counts[s]; });
    const double mean_count = floor(mean + 0.5 + 1e-9);
    int best = 0;
    double least_risk = INFINITY;
    double rank = -1;
    for (int tried = 0; tried < kStarts && tried < samples_; ++tried) {
      rank = Team::least(samples_, [&](int s) {
        const double own_rank = fabs(memory_.counts[s] - mean_count) * samples_ + s;
        return own_rank > rank ? own_rank : INFINITY;
      });
      const int sample = static_cast<i64>(rank) % samples_;
      const double risk = align(memory_.trial, try_sample(sample));
      if (risk < least_risk - slack_) {
        best = sample;
        least_risk = risk;
      }
    }
    return refine(try_sample(best), /*resize=*/true, into);
  }

  // Gives the part with a new `more` and `fewer`, which use the memory of its old ones.
  TPP_INLINE Part with_neighbours(Part part) {
    const double* times = part.current.times;
    const int count = part.current.count;
    align(times, count);
    const double place = best_place();
    const int weakest = weakest_event(times, count);

    const double added = place < INFINITY || count == 0 ? place : times[count - 1];
    const int grown = count < memory_.capacity ? count + 1 : count;
    Team::share(grown, [&](int i) { memory_.trial[i] = i < count ? times[i] : added; });
    Team::wait();
    part.more = refine(grown, /*resize=*/false, part.more.times);
    if (grown == count) part.more.risk = INFINITY;

    part.fewer.risk = INFINITY;
    if (count > 0) {
      Team::share(count - 1, [&](int i) { memory_.trial[i] = times[i < weakest ? i : i + 1]; });
      Team::wait();
      part.fewer = refine(count - 1, /*resize=*/false, part.fewer.times);
    }
    return part;
  }

 private:
  // Makes a sample's events the trial, and gives their count.
  TPP_INLINE int try_sample(int sample) {
    const int count = memory_.counts[sample];
    Team::share(count, [&](int i) { memory_.trial[i] = memory_.times(i, sample); });
    Team::wait();
    return count;
  }

  // Moves the trial's events to their partners' medians while that lowers the risk.
  // With `resize`, it also deletes and inserts events.
  TPP_INLINE Answer refine(int count, bool resize, double* into) {
    Answer best{into, 0, INFINITY};
    while (true) {
      sort_trial(count);
      const double risk = align(memory_.sorted, count);
      if (!(risk < best.risk - slack_)) return best;
      best = {into, count, risk};
      Team::share(count, [&](int i) { into[i] = memory_.sorted[i]; });
      move_to_medians(count);
      if (resize) count = insert_events(delete_events(count));
    }
  }

  TPP_INLINE void sort_trial(int count) {
    const double* trial = memory_.trial;
    Team::share(count, [&](int i) {
      int earlier = 0;
      for (int j = 0; j < count; ++j) {
        earlier += trial[j] < trial[i] || (trial[j] == trial[i] && j < i);
      }
      memory_.sorted[earlier] = trial[i];
    });
    Team::wait();
  }

  // Gives the risk of these events, and finds the partners and the unmatched events.
  TPP_INLINE double align(const double* times, int count) {
    return Team::sum(samples_, [&](int s) {
      const double saved = fill_table(times, count, s);
      walk_back(count, s);
      return weights_[s] * (args_.cost * (count + memory_.counts[s]) - saved);
    });
  }

  // What the best matching with sample s saves.
  TPP_INLINE double fill_table(const double* times, int count, int s) {
    const int columns = memory_.counts[s];
    double left = 0;
    for (int i = 0; i < count; ++i) {
      const double time = times[i];
      double diagonal = 0;
      left = 0;
      for (int j = 0; j < columns; ++j) {
        const double above = i == 0 ? 0 : memory_.saved(j, s);
        const double matched = diagonal + (reach_ - fabs(time - memory_.times(j, s)));
        const double best = fmax(fmax(above, left), matched);
        const Step unless_above = best == left ? Step::kSkipOfSample : Step::kMatch;
        memory_.steps(i * args_.events + j, s) = best == above ? Step::kSkipEvent : unless_above;
        memory_.saved(j, s) = best;
        diagonal = above;
        left = best;
      }
    }
    return left;
  }

  TPP_INLINE void walk_back(int count, int s) {
    int unmatched = 0;
    int i = count - 1;
    int j = memory_.counts[s] - 1;
    while (i >= 0 || j >= 0) {
      Step step = i < 0 ? Step::kSkipOfSample : Step::kSkipEvent;
      if (i >= 0 && j >= 0) step = memory_.steps(i * args_.events + j, s);
      if (step == Step::kSkipEvent) memory_.partners(i--, s) = INFINITY;
      if (step == Step::kSkipOfSample) memory_.unmatched(unmatched++, s) = memory_.times(j--, s);
      if (step == Step::kMatch) memory_.partners(i--, s) = memory_.times(j--, s);
    }
    memory_.unmatched_counts[s] = unmatched;
  }

  // The trial's events become the weighted medians of the sorted ones' partners, if they have any.
  TPP_INLINE void move_to_medians(int count) {
    for (int i = 0; i < count; ++i) {
      const double weight = Team::sum(
          samples_, [&](int s) { return memory_.partners(i, s) < INFINITY ? weights_[s] : 0; });
      const double median = Team::least(samples_, [&](int s) -> double {
        const double time = memory_.partners(i, s);
        if (time == INFINITY) return INFINITY;
        double so_far = 0;
        for (int other = 0; other < samples_; ++other) {
          if (memory_.partners(i, other) <= time) so_far += weights_[other];
        }
        return so_far >= weight / 2 - 1e-12 ? time : INFINITY;
      });
      Team::once([&] { memory_.trial[i] = median < INFINITY ? median : memory_.sorted[i]; });
    }
    Team::wait();
  }

  // What each event saves with its partners, against not being there.
  TPP_INLINE void find_event_savings(const double* times, int count) {
    Team::share(count, [&](int i) {
      double saved = 0;
      for (int s = 0; s < samples_; ++s) {
        const double partner = memory_.partners(i, s);
        if (partner < INFINITY) saved += weights_[s] * (reach_ - fabs(partner - times[i]));
      }
      memory_.event_savings[i] = saved - args_.cost;
    });
    Team::wait();
  }

  // The first of those that save least.
  TPP_INLINE int weakest_event(const double* times, int count) {
    if (count == 0) return 0;
    find_event_savings(times, count);
    const double* savings = memory_.event_savings;
    const double least = Team::least(count, [&](int i) { return savings[i]; });
    return Team::least(count, [&](int i) { return savings[i] <= least + slack_ ? i : count - 1; });
  }

  // Keeps those of the trial that save something, and gives their count.
  TPP_INLINE int delete_events(int count) {
    find_event_savings(memory_.trial, count);
    return Team::broadcast([&] {
      int kept = 0;
      for (int i = 0; i < count; ++i) {
        if (memory_.event_savings[i] > -slack_) memory_.trial[kept++] = memory_.trial[i];
      }
      return kept;
    });
  }

  // What a new event would save at each unmatched one, by taking the nearest of each sample.
  TPP_INLINE void find_place_savings() {
    Team::share(samples_, [&](int s) {
      for (int n = 0; n < memory_.unmatched_counts[s]; ++n) {
        const double place = memory_.unmatched(n, s);
        double saved = 0;
        for (int other = 0; other < samples_; ++other) {
          double shift = reach_;
          for (int j = 0; j < memory_.unmatched_counts[other]; ++j) {
            shift = fmin(shift, fabs(place - memory_.unmatched(j, other)));
          }
          saved += weights_[other] * (reach_ - shift);
        }
        memory_.place_savings(n, s) = saved - args_.cost;
      }
    });
    Team::wait();
  }

  // The least value_of(place, saving).
  template <class ValueOf>
  TPP_INLINE double least_of_places(ValueOf value_of) {
    return Team::least(samples_, [&](int s) {
      double least = INFINITY;
      for (int n = 0; n < memory_.unmatched_counts[s]; ++n) {
        least = fmin(least, value_of(memory_.unmatched(n, s), memory_.place_savings(n, s)));
      }
      return least;
    });
  }

  // The earliest of those that save most. It is infinite if every event is matched.
  TPP_INLINE double best_place() {
    find_place_savings();
    const double most = -least_of_places([](double, double saving) { return -saving; });
    return least_of_places(
        [&](double place, double saving) { return saving >= most - slack_ ? place : INFINITY; });
  }

  // Adds to the trial all places that save something and are too far apart to compete, best first.
  TPP_INLINE int insert_events(int count) {
    find_place_savings();
    const int first_new = count;
    // On a coarse scale, so that rounding does not settle ties.
    const auto rank_of = [&](double place, double saving) -> double {
      for (int i = first_new; i < count; ++i) {
        if (fabs(place - memory_.trial[i]) < 2 * reach_) return INFINITY;
      }
      return saving > slack_ ? -floor(saving / (kRankStep * slack_) + kRankOffset) : INFINITY;
    };
    for (; count < memory_.capacity; ++count) {
      const double rank = least_of_places(rank_of);
      if (rank == INFINITY) break;
      const double chosen = least_of_places([&](double place, double saving) {
        return rank_of(place, saving) == rank ? place : INFINITY;
      });
      Team::once([&] { memory_.trial[count] = chosen; });
      Team::wait();
    }
    return count;
  }

  const ConsensusArgs& args_;
  const TeamMemory& memory_;
  i64 group_;
  int samples_;
  const double* weights_;
  double reach_;  // matching events further apart than this saves nothing
  double slack_;  // risks closer than this count as equal
};

}  // namespace tpp::TPP_TARGET
