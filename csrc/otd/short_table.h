// The table of table.h with the alignment of trace.h, where there are few columns.
//
// It fills every cell, since a band would cost more in mispredicted branches than it saves.
// A row's choices are bits of one word for each lane, so all lanes walk back at once.
#pragma once

#include "common/lanes.h"

namespace tpp::TPP_TARGET {

constexpr i64 kShortColumns = 32;

// A set of columns in each lane. Column j is bit `columns - 1 - j`, so the last is the lowest.
typedef u64 Columns __attribute__((vector_size(sizeof(Doubles))));

// In each word, the low half of `low` and the high half of `high`.
template <class Mask>
TPP_INLINE UVec halves(Mask low, Mask high) {
  return (UVec)detail::shuffle_groups<0, 5, 2, 7>((Vec)low, (Vec)high, detail::Lanes{});
}

// Returns the last cell. With `Traced`, writes each row's choices: the low half of a word has the
// columns where the cell above is as good, and the high half those where the left one is.
template <bool Traced, class Saving>
TPP_INLINE Doubles fill_short_table(const double* times, i64 rows, i64 columns, Saving saving,
                                    Columns* choices) {
  Doubles best[kShortColumns];
  Doubles left{};
  for (i64 j = 0; j < columns; ++j) best[j] = left;
  for (i64 i = 0; i < rows; ++i) {
    const double time = times[i];
    Doubles diagonal{};
    UVec bits{};
    left = Doubles{};
    for (i64 j = 0; j < columns; ++j) {
      const Doubles above = best[j];
      const Doubles cell = max(max(above, diagonal + saving(time, j)), left);
      // Shifts in a 1 where a comparison is true, which is -1.
      if (Traced) bits = bits + bits - halves(cell == above, cell == left);
      best[j] = left = cell;
      diagonal = above;
    }
    if (Traced) choices[i] = (Columns)bits;
  }
  return left;
}

// Turns each row's choices into the column that it matches, or none. Returns all that are matched.
TPP_INLINE Columns walk_short_table(Columns* choices, i64 rows, i64 columns) {
  Columns open = Columns{} + ((u64{1} << columns) - 1);
  Columns taken{};
  for (i64 i = rows - 1; i >= 0; --i) {
    const Columns goes_up = choices[i];
    const Columns goes_left = choices[i] >> 32;
    // The walk goes left through the open columns, until it can go up or must match.
    const Columns stops = (goes_up | ~goes_left) & open;
    const Columns last_stop = stops & -stops;
    const Columns matched = last_stop & ~goes_up;
    // The columns that it passed are closed, and so is one that it matched.
    open &= -(last_stop + matched);
    taken |= matched;
    choices[i] = matched;
  }
  return taken;
}

// The column in a set of one, or -1 if it is empty.
TPP_INLINE i64 column_of(u64 set, i64 columns) {
  return columns - 1 - __builtin_ctzll(set | u64{1} << columns);
}

}  // namespace tpp::TPP_TARGET
