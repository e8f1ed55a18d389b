// Reads the arguments of ops/attention/layout_cpu.py.
#pragma once

#include <cmath>

#include "common/checked_tensor.h"
#include "timeline/args.h"

namespace tpp {

// From anything with times, lengths and offsets.
inline Sequences read_sequences(py::handle events, View<const double>& times) {
  const CheckedTensor given("times", TPP_ATTRIBUTE(events, times), {kAnySize, kAnySize});
  times = given.view<const double>();
  Sequences found{};
  found.batch = given.size(0);
  found.size = given.size(1);
  require(found.size < 1 << 30, "times");
  found.lengths =
      optional_view_of<const i64>("lengths", TPP_ATTRIBUTE(events, lengths), {found.batch});
  if (const py::object offsets = TPP_ATTRIBUTE(events, offsets); !offsets.is_none()) {
    const CheckedTensor starts("offsets", offsets, {kAnySize});
    require(found.batch == 1, "offsets");
    found.offsets = starts.view<const i64>();
    found.packed = starts.size(0) - 1;
  }
  return found;
}

inline ScanArgs read_scan(py::handle events, bool ordered, py::handle clean_times,
                          py::handle clean_types) {
  ScanArgs a{};
  a.sequences = read_sequences(events, a.times);
  const std::initializer_list<i64> shape = {a.sequences.batch, a.sequences.size};
  a.ordered = ordered;
  a.types = optional_view_of<const i64>("types", TPP_ATTRIBUTE(events, types), shape);
  a.clean_times = view_of<double>("times", clean_times, shape);
  if (a.types) a.clean_types = view_of<i32>("types", clean_types, shape);
  return a;
}

inline RangesArgs read_ranges(py::handle keys, py::handle queries, py::handle visible,
                              py::handle mask, py::handle ranges) {
  RangesArgs a{};
  a.keys = read_sequences(keys, a.key_times);
  a.queries = queries.is_none() ? a.keys : read_sequences(queries, a.query_times);
  require(a.queries.batch == a.keys.batch && a.queries.count() == a.keys.count(), "query_times");
  a.visible = optional_view_of<const i64>("visible", visible, {a.keys.batch, a.queries.size});
  a.causal = TPP_ATTRIBUTE(mask, causal).cast<bool>();
  const py::object window = TPP_ATTRIBUTE(mask, window);
  const py::object max_lag = TPP_ATTRIBUTE(mask, max_lag);
  a.window = window.is_none() ? a.keys.size + 1 : clamp(window.cast<i64>(), 1, a.keys.size + 1);
  a.max_lag = max_lag.is_none() ? INFINITY : max_lag.cast<double>();
  const CheckedTensor out("ranges", ranges, {a.keys.batch, a.queries.size, 2});
  a.ranges = {out.dense<i32>(), {2 * a.queries.size, 2}};
  return a;
}

}  // namespace tpp
