// The weighted median of an event's partners. It counts along the lanes, and moves no data.
#pragma once

#include "consensus/samples.h"

namespace tpp::TPP_TARGET {

// Times for each block, with kNever where a sample has no partner.
class Partners {
 public:
  Partners(const Doubles* times, const std::vector<SampleBlock>& blocks)
      : times_(times), blocks_(blocks.data()), count_(blocks.size()) {}

  // The sum of weight * (reach - distance to `time`).
  double saving(double time, double reach) const {
    Doubles saved{};
    for (i64 n = 0; n < count_; ++n) {
      saved += times_[n] < kNever ? blocks_[n].weights * (reach - magnitude(times_[n] - time)) : 0;
    }
    return total_of(saved);
  }

  // The first time by which half of the weight has come. Without partners, it is `guess`.
  double median(double guess) const {
    const Cut all = cut_at(std::numeric_limits<double>::max());
    if (all.before == -kNever) return guess;
    const double half = all.weight / 2 - 1e-12;
    // The median is one of the times in [low, high].
    double low = all.first;
    double high = all.before;
    double weight_below = 0;
    double weight_until = all.weight;
    for (int round = 0; low < high; ++round) {
      if (round > 0) {
        // Interpolating by weight is fast where times lie evenly. Halving bounds the worst case.
        const bool by_weight = round < kInterpolatedRounds && weight_until > weight_below;
        const double share =
            by_weight ? (half - weight_below) / (weight_until - weight_below) : 0.5;
        guess = low + share * (high - low);
      }
      const Cut cut = cut_at(guess >= low && guess < high ? guess : low);
      if (cut.weight >= half) {
        high = cut.before;
        weight_until = cut.weight;
      } else {
        low = cut.after;
        weight_below = cut.weight;
      }
    }
    return high;
  }

 private:
  static constexpr int kInterpolatedRounds = 8;

  struct Cut {
    double weight;  // of the times up to the cut, itself included
    double before;  // the last of those
    double after;   // the first of the others
    double first;   // of all the times
  };

  TPP_INLINE Cut cut_at(double time) const {
    const Doubles never = Doubles{} + kNever;
    Doubles weight{};
    Doubles before = -never;
    Doubles after = never;
    Doubles first = never;
    for (i64 n = 0; n < count_; ++n) {
      const Doubles times = times_[n];
      const DoubleMask has_come = times <= time;
      weight += (Doubles)(has_come & (DoubleMask)blocks_[n].weights);
      // All bits set are a NaN, which loses both comparisons.
      before = max((Doubles)((DoubleMask)times | ~has_come), before);
      after = smaller((Doubles)((DoubleMask)times | has_come), after);
      first = smaller(times, first);
    }
    Cut cut;
    cut.weight = total_of(weight);
    cut.before = most_of(before);
    cut.after = least_of(after);
    cut.first = least_of(first);
    return cut;
  }

  const Doubles* times_;
  const SampleBlock* blocks_;
  i64 count_;
};

}  // namespace tpp::TPP_TARGET
