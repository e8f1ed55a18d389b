// Finds which events a cheapest edit matches. Ties go as in the edit table, so it fills one.
#pragma once

#include <numeric>

#include "otd/body.h"
#include "otd/short_table.h"
#include "otd/trace.h"

namespace tpp::TPP_TARGET {

// One sequence, sorted by type.
class SortedByType {
 public:
  void sort(Sequence sequence, i64 types) {
    starts_.assign(types + 2, 0);
    times_.resize(sequence.length);
    positions_.resize(sequence.length);
    i32* starts = starts_.data();
    for (i64 i = 0; i < sequence.length; ++i) ++starts[sequence.types[i] + 2];
    std::partial_sum(starts, starts + types + 2, starts);
    for (i64 i = 0; i < sequence.length; ++i) {
      const i32 place = starts[sequence.types[i] + 1]++;
      times_[place] = sequence.times[i];
      positions_[place] = i;
    }
  }

  i64 count(i64 k) const { return starts_[k + 1] - starts_[k]; }
  const double* times(i64 k) const { return times_.data() + starts_[k]; }
  const i32* positions(i64 k) const { return positions_.data() + starts_[k]; }

 private:
  std::vector<i32> starts_;
  std::vector<i32> positions_;
  std::vector<double> times_;
};

class Aligner {
 public:
  explicit Aligner(const OtdArgs& args)
      : args_(args),
        best_(args.b.events + 1),
        choices_(args.a.events),
        shared_types_(args.types),
        widest_(*std::max_element(args.reach.data, args.reach.data + args.costs)) {}

  // Aligns a pair whose input is valid. False if its tables have too many cells.
  bool align(i64 pair) {
    const Sequence a(args_.a, args_.row_a(pair));
    const Sequence b(args_.b, args_.row_b(pair));
    a_.sort(a, args_.types);
    b_.sort(b, args_.types);
    if (a.length * b.length > args_.max_cells && cells() > args_.max_cells) return false;
    i64 shared = 0;
    for (i64 k = 0; k < args_.types; ++k) {  // without a branch, which would be mispredicted
      shared_types_[shared] = k;
      const bool in_a = a_.count(k) > 0;
      const bool in_b = b_.count(k) > 0;
      shared += in_a & in_b;
    }
    for (i64 first = 0; first < args_.costs; first += kDoubleLanes) {
      const Costs costs = costs_from(first);
      for (i64 n = 0; n < shared; ++n) align_type(pair, shared_types_[n], costs);
    }
    return true;
  }

 private:
  // All lanes have the same times, so a column's earliest is also its latest.
  Band band(i64 k) const {
    Band band;
    band.earliest = b_.times(k);
    band.latest = b_.times(k);
    band.columns = b_.count(k);
    band.reach = widest_;
    return band;
  }

  i64 cells() const {
    i64 cells = 0;
    for (i64 k = 0; k < args_.types; ++k) {
      Band columns = band(k);
      for (i64 i = 0; i < a_.count(k); ++i) {
        columns.advance(a_.times(k)[i]);
        cells += columns.high - columns.low;
      }
    }
    return cells;
  }

  // One vector of costs.
  struct Costs {
    Doubles reach;
    i64 first;
    i64 lanes;
  };

  Costs costs_from(i64 first) const {
    Costs costs{};
    costs.first = first;
    costs.lanes = std::min<i64>(args_.costs - first, kDoubleLanes);
    for (int l = 0; l < costs.lanes; ++l) costs.reach[l] = args_.reach.data[first + l];
    return costs;
  }

  TPP_INLINE void align_type(i64 pair, i64 k, const Costs& costs) {
    const Doubles reach = costs.reach;
    const i64 first = costs.first;
    const i64 lanes = costs.lanes;
    const double* columns = b_.times(k);
    const auto saving = [=](double time, i64 j) TPP_LAMBDA {
      const double distance = std::fabs(time - columns[j]);
      return reach - distance;
    };
    const i32* in_a = a_.positions(k);
    const i32* in_b = b_.positions(k);
    const i64 rows = a_.count(k);
    const i64 width = b_.count(k);
    if (width <= kShortColumns) {
      Columns* choices = choices_.get();
      fill_short_table<true>(a_.times(k), rows, width, saving, choices);
      walk_short_table(choices, rows, width);
      for (int l = 0; l < lanes; ++l) {
        i64* partners = args_.alignment.row(pair, first + l);
        for (i64 i = 0; i < rows; ++i) {
          const i64 j = column_of(choices[i][l], width);
          partners[in_a[i]] = in_b[std::max<i64>(j, 0)] | -i64{j < 0};  // -1 without a branch
        }
      }
      return;
    }
    trace_.clear();
    fill_table(a_.times(k), rows, band(k), best_.get(), saving, trace_);
    for (int l = 0; l < lanes; ++l) {
      i64* partners = args_.alignment.row(pair, first + l);
      trace_.walk(l, [&](i64 i, i64 j) { partners[in_a[i]] = in_b[j]; });
    }
  }

  const OtdArgs& args_;
  Buffer<Doubles> best_;
  Buffer<Columns> choices_;
  Buffer<i64> shared_types_;  // those that both sides have
  double widest_;             // the largest reach of any cost
  SortedByType a_, b_;
  Trace trace_;
};

}  // namespace tpp::TPP_TARGET
