// The arguments of consensus: one sequence that is near all the samples of a group, by OTD.
#pragma once

#include "common/view.h"

namespace tpp {

// Times the cost: risks closer than this count as equal.
constexpr double kTolerance = 1e-9;
// Savings are ranked in steps of this many tolerances.
constexpr double kRankStep = 1e3;
// A share of a step, so that round savings do not lie on the edge between two ranks.
constexpr double kRankOffset = 0.37;
// How many samples are tried as the start of a search.
constexpr i64 kStarts = 8;

struct ConsensusArgs {
  i64 batch;
  i64 samples;
  i64 events;
  i64 most_types;              // that any one group has
  View<const double> times;    // [B, S, N]
  View<const i64> types;       // [B, S, N]
  View<const i64> lengths;     // [B, S]
  View<const double> weights;  // [B, S], adding up to 1
  double cost;
  i64 wanted;              // the exact number of events, unless it is negative
  i64 max_events;          // the most events that are written
  View<double> out_times;  // [B, max_events]
  View<i64> out_types;     // [B, max_events]
  View<i64> out_lengths;   // [B]

  template <class Visit>
  void fields(Visit visit) {
    TPP_FIELD(batch);
    TPP_FIELD(samples);
    TPP_FIELD(events);
    TPP_FIELD(most_types);
    TPP_FIELD(times);
    TPP_FIELD(types);
    TPP_FIELD(lengths);
    TPP_FIELD(weights);
    TPP_FIELD(cost);
    TPP_FIELD(wanted);
    TPP_FIELD(max_events);
    TPP_FIELD(out_times);
    TPP_FIELD(out_types);
    TPP_FIELD(out_lengths);
  }
};

}  // namespace tpp
