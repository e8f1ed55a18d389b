// Records the choices of table.h, and walks them back into an alignment.
// The tie rule: from the end, leave out a's last event if that costs nothing, else b's, else match.
#pragma once

#include <vector>

#include "otd/table.h"

namespace tpp::TPP_TARGET {

class Trace {
  typedef signed char Choices __attribute__((vector_size(kDoubleLanes)));
  // The bits of a cell's choice. With neither, its events match.
  static constexpr int kGoesUp = 1;
  static constexpr int kGoesLeft = 2;

  struct Row {
    i64 low;
    i64 high;
    i64 first_cell;
  };

 public:
  void clear() {
    rows_.clear();
    used_ = 0;
  }

  TPP_INLINE void row(i64 low, i64 high) {
    rows_.push_back({low, high, used_});
    const i64 needed = used_ + high - low;
    if (needed > static_cast<i64>(cells_.size())) cells_.resize(3 * needed / 2 + 1);
  }

  TPP_INLINE void cell(Doubles above, Doubles left, Doubles matched) {
    const auto choice = ((above >= max(left, matched)) & kGoesUp) | ((left >= matched) & kGoesLeft);
    cells_[used_++] = __builtin_convertvector(choice, Choices);
  }

  // Calls match(i, j) for each matched pair of one lane, last first.
  template <class Match>
  void walk(int lane, Match match) const {
    i64 j = std::numeric_limits<i64>::max();
    for (i64 i = rows_.size() - 1; i >= 0; --i) {
      const Row& row = rows_[i];
      for (j = std::min(j, row.high); j > row.low;) {
        const int choice = cells_[row.first_cell + j - 1 - row.low][lane];
        if (choice & kGoesUp) break;
        --j;
        if (choice) continue;  // it goes left
        match(i, j);
        break;
      }
    }
  }

 private:
  std::vector<Row> rows_;
  std::vector<Choices> cells_;
  i64 used_ = 0;
};

}  // namespace tpp::TPP_TARGET
