// The arguments of OTD, the optimal transport distance between event sequences.
#pragma once

#include "common/view.h"

namespace tpp {

// One of the two batches that are compared.
struct OtdSide {
  i64 rows;
  i64 events;
  View<const double> times;  // [rows, events]
  View<const i64> types;     // [rows, events]
  View<const i64> lengths;   // [rows], or null
};

struct OtdArgs {
  OtdSide a, b;
  bool all_pairs;
  i64 types;
  i64 costs;
  i64 max_cells;
  View<const double> reach;  // [C]: 2 cost / move_cost, the furthest that a move pays
  double move_cost;
  View<double> out;     // [pairs, C]; NaN for bad input, or an alignment of over max_cells cells
  View<i64> alignment;  // [pairs, C, a.events], filled with -1; or null

  template <class Visit>
  void fields(Visit visit) {
    TPP_FIELD(a.rows);
    TPP_FIELD(a.events);
    TPP_FIELD(a.times);
    TPP_FIELD(a.types);
    TPP_FIELD(a.lengths);
    TPP_FIELD(b.rows);
    TPP_FIELD(b.events);
    TPP_FIELD(b.times);
    TPP_FIELD(b.types);
    TPP_FIELD(b.lengths);
    TPP_FIELD(all_pairs);
    TPP_FIELD(types);
    TPP_FIELD(costs);
    TPP_FIELD(max_cells);
    TPP_FIELD(reach);
    TPP_FIELD(move_cost);
    TPP_FIELD(out);
    TPP_FIELD(alignment);
  }

  TPP_INLINE i64 pairs() const { return all_pairs ? a.rows * b.rows : a.rows; }
  TPP_INLINE i64 row_a(i64 pair) const { return all_pairs ? pair / b.rows : pair; }
  TPP_INLINE i64 row_b(i64 pair) const { return all_pairs ? pair % b.rows : pair; }
};

}  // namespace tpp
