// The arguments of the classical Hawkes likelihood and its gradient.
#pragma once

#include "common/view.h"

namespace tpp {

// ops/hawkes_likelihood/steps.py says what a step is.
struct HawkesLikelihoodArgs {
  i64 steps;
  i64 types;
  i64 sequences;
  View<const i64> sequence;      // [N]
  View<const i64> source;        // [N]
  View<const double> gap;        // [N]
  View<const double> watched;    // [N]
  View<const i64> target;        // [N]
  View<const double> base;       // [K]
  View<const double> branching;  // [K, K]
  View<const double> decay;      // [K]
  View<const double> ending;     // [S], or null
  View<double> terms;            // [K + 1]. This and the gradients start at 0
  View<double> grad_base;
  View<double> grad_branching;
  View<double> grad_decay;
  View<double> grad_ending;

  template <class Visit>
  void fields(Visit visit) {
    TPP_FIELD(steps);
    TPP_FIELD(types);
    TPP_FIELD(sequences);
    TPP_FIELD(sequence);
    TPP_FIELD(source);
    TPP_FIELD(gap);
    TPP_FIELD(watched);
    TPP_FIELD(target);
    TPP_FIELD(base);
    TPP_FIELD(branching);
    TPP_FIELD(decay);
    TPP_FIELD(ending);
    TPP_FIELD(terms);
    TPP_FIELD(grad_base);
    TPP_FIELD(grad_branching);
    TPP_FIELD(grad_decay);
    TPP_FIELD(grad_ending);
  }
};

}  // namespace tpp
