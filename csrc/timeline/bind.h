// Reads the arguments of ops/timeline/layout_cpu.py.
#pragma once

#include <cmath>

#include "common/checked_tensor.h"
#include "timeline/args.h"

namespace tpp {

// From anything with times, lengths and offsets.
inline Sequences read_sequences(py::handle events, View<const double>& times) {
  const CheckedTensor given("times", TPP_ATTRIBUTE(events, times), {kAnySize, kAnySize});
  times = given.view<const double>();
  Sequences sequences{};
  sequences.batch = given.size(0);
  sequences.size = given.size(1);
  require(sequences.size < (1 << 30), "times");
  sequences.lengths =
      optional_view_of<const i64>("lengths", TPP_ATTRIBUTE(events, lengths), {sequences.batch});
  if (const py::object offsets = TPP_ATTRIBUTE(events, offsets); !offsets.is_none()) {
    const CheckedTensor starts("offsets", offsets, {kAnySize});
    require(sequences.batch == 1, "offsets");
    sequences.offsets = starts.view<const i64>();
    sequences.packed = starts.size(0) - 1;
  }
  return sequences;
}

inline ScanArgs read_scan(py::handle events, bool ordered, bool was_float32, py::handle clean_times,
                          py::handle clean_types) {
  ScanArgs args{};
  args.sequences = read_sequences(events, args.times);
  const std::initializer_list<i64> shape = {args.sequences.batch, args.sequences.size};
  args.ordered = ordered;
  args.was_float32 = was_float32;
  args.types = optional_view_of<const i64>("types", TPP_ATTRIBUTE(events, types), shape);
  args.clean_times = view_of<double>("times", clean_times, shape);
  if (args.types) args.clean_types = view_of<i32>("types", clean_types, shape);
  return args;
}

inline RangesArgs read_ranges(py::handle keys, py::handle queries, py::handle visible,
                              py::handle mask, py::handle ranges) {
  RangesArgs args{};
  args.keys = read_sequences(keys, args.key_times);
  args.queries = queries.is_none() ? args.keys : read_sequences(queries, args.query_times);
  require(args.queries.batch == args.keys.batch && args.queries.count() == args.keys.count(),
          "query_times");
  args.visible =
      optional_view_of<const i64>("visible", visible, {args.keys.batch, args.queries.size});
  args.causal = TPP_ATTRIBUTE(mask, causal).cast<bool>();
  const py::object window = TPP_ATTRIBUTE(mask, window);
  const py::object max_lag = TPP_ATTRIBUTE(mask, max_lag);
  args.window =
      window.is_none() ? args.keys.size + 1 : clamp(window.cast<i64>(), 1, args.keys.size + 1);
  args.max_lag = max_lag.is_none() ? INFINITY : max_lag.cast<double>();
  const CheckedTensor out("ranges", ranges, {args.keys.batch, args.queries.size, 2});
  args.ranges = {out.dense<i32>(), {2 * args.queries.size, 2}};
  return args;
}

}  // namespace tpp
