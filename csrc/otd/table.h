// The edit table of one event type, written as what matching saves over deleting everything:
//
//   G[i][j] = max(G[i-1][j], G[i][j-1], G[i-1][j-1] + reach - |a_i - b_j|)
//
// Only pairs closer than `reach` save anything. They form a band: to its left a row equals the
// one above, and to its right it is constant. Lanes hold costs for OTD's alignments, and
// samples for consensus.
#pragma once

#include "common/lanes.h"

namespace tpp::TPP_TARGET {

// The columns [low, high) that can match each time, for times that do not decrease.
// Over all lanes, column j's time lies between earliest[j] and latest[j].
struct Band {
  const double* earliest;
  const double* latest;
  i64 columns;
  double reach;
  i64 low = 0, high = 0;

  TPP_INLINE void advance(double time) {
    while (low < columns && time - latest[low] >= reach) ++low;
    high = high > low ? high : low;
    while (high < columns && earliest[high] - time < reach) ++high;
  }
};

// In place of a `Trace`, where only the last cell is wanted.
struct NoTrace {
  TPP_INLINE void row(i64, i64) {}
  TPP_INLINE void cell(Doubles, Doubles, Doubles) {}
};

// Returns the last cell. `best` has room for columns + 1.
// saving(time, j) gives reach - |time - b_j|.
template <class Saving, class Trace>
TPP_INLINE Doubles fill_table(const double* times, i64 rows, Band band, Doubles* best,
                              Saving saving, Trace& trace) {
  i64 filled = 0;
  best[0] = Doubles{};
  for (i64 i = 0; i < rows; ++i) {
    const double time = times[i];
    band.advance(time);
    for (; filled < band.high; ++filled) best[filled + 1] = best[filled];
    trace.row(band.low, band.high);
    Doubles diagonal = best[band.low];
    Doubles left = diagonal;
    for (i64 j = band.low; j < band.high; ++j) {
      const Doubles above = best[j + 1];
      const Doubles matched = diagonal + saving(time, j);
      trace.cell(above, left, matched);
      best[j + 1] = left = max(max(above, matched), left);
      diagonal = above;
    }
  }
  return best[filled];
}

}  // namespace tpp::TPP_TARGET
