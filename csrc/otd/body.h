// What a CPU worker and a CUDA thread both run: one pair of sequences.
#pragma once

#include "otd/args.h"
#include "otd/table.h"

namespace tpp::TPP_TARGET {

// One sequence, sorted by type: type k has times[starts[k] .. starts[k + 1]).
struct ByType {
  double* times;
  i32* starts;  // room for types + 2
  i64 length;

  // False if the input is bad. It is checked here, since Python's checks would cost as much as OTD.
  TPP_INLINE bool gather(const OtdSide& side, i64 row, i64 types) {
    length = side.lengths ? side.lengths.data[row] : side.events;
    if (length < 0 || length > side.events) return false;
    const double* from = side.times.row(row);
    const i64* kinds = side.types.row(row);
    for (i64 k = 0; k < types + 2; ++k) starts[k] = 0;
    double last = -1.7e308;
    for (i64 i = 0; i < length; last = from[i++]) {
      if (kinds[i] < 0 || kinds[i] >= types || !(from[i] >= last)) return false;
      ++starts[kinds[i] + 2];
    }
    for (i64 k = 2; k < types + 2; ++k) starts[k] += starts[k - 1];
    for (i64 i = 0; i < length; ++i) times[starts[kinds[i] + 1]++] = from[i];
    return last <= 1.7e308;
  }

  TPP_INLINE const double* of(i64 k) const { return times + starts[k]; }
  TPP_INLINE i64 count(i64 k) const { return starts[k + 1] - starts[k]; }
};

class Pair {
  struct Saving {
    Doubles reach;
    const double* times;
    TPP_INLINE Doubles operator()(double time, i64 j) const {
      return reach - fabs(time - times[j]);
    }
  };

 public:
  // `scratch` is aligned for Doubles, and has scratch_size(kDoubleLanes).
  TPP_INLINE Pair(const OtdArgs& args, double* scratch)
      : args_(args), best_(reinterpret_cast<Doubles*>(scratch)) {
    a.times = scratch + (args.b.events + 1) * kDoubleLanes;
    b.times = a.times + args.a.events;
    a.starts = reinterpret_cast<i32*>(b.times + args.b.events);
    b.starts = a.starts + args.types + 2;
    for (i64 c = 0; c < args.costs; ++c) widest_ = fmax(widest_, args.reach.data[c]);
  }

  TPP_INLINE bool gather(i64 pair) {
    row_a = args_.all_pairs ? pair / args_.b.rows : pair;
    row_b = args_.all_pairs ? pair % args_.b.rows : pair;
    if (!a.gather(args_.a, row_a, args_.types) || !b.gather(args_.b, row_b, args_.types))
      return false;
    i64 cells = 0;
    for (i64 k = 0; a.length * b.length > args_.max_cells && k < args_.types; ++k) {
      Band columns = band(k);
      for (i64 i = 0; i < a.count(k); ++i)
        columns.advance(a.of(k)[i]), cells += columns.high - columns.low;
    }
    return cells <= args_.max_cells;
  }

  // Costs [first, first + kDoubleLanes). Calls done(k) after the table of each type.
  template <class Trace, class Done>
  TPP_INLINE void solve(i64 pair, i64 first, bool valid, Trace& trace, Done done) const {
    const int lanes = args_.costs - first < kDoubleLanes ? args_.costs - first : kDoubleLanes;
    double padded[kDoubleLanes] = {};
    for (int l = 0; l < lanes; ++l) padded[l] = args_.reach.data[first + l];
    const Doubles reach = load<Doubles>(padded);
    Doubles saved{};
    for (i64 k = 0; valid && k < args_.types; ++k) {
      if (!a.count(k) || !b.count(k)) continue;
      saved += fill_table(a.of(k), a.count(k), band(k), best_, Saving{reach, b.of(k)}, trace);
      done(k);
    }
    for (int l = 0; l < lanes; ++l) {
      const double all = valid ? padded[l] * 0.5 * (a.length + b.length) : NAN,
                   left = all - lane(saved, l);
      // Equal sequences give exactly 0, not the rounding of the sum.
      args_.out.row(pair)[first + l] = left <= all * 1e-16 * a.length ? 0 : left * args_.move_cost;
    }
  }

  ByType a, b;
  i64 row_a, row_b;

 private:
  TPP_INLINE Band band(i64 k) const { return {b.of(k), b.of(k), b.count(k), widest_}; }

  const OtdArgs& args_;
  Doubles* best_;
  double widest_ = 0;
};

struct Ignore {
  TPP_INLINE void operator()(i64) const {}
};

}  // namespace tpp::TPP_TARGET
