// The arguments of consensus: one sequence that is near all the samples of a group, by OTD.
#pragma once

#include "common/view.h"

namespace tpp {

struct ConsensusArgs {
  i64 batch;
  i64 samples;
  i64 events;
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
