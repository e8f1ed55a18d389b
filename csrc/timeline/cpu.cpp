// Checks a batch's times, and turns its masks into ranges of keys. Python raises any error.
#include <algorithm>
#include <cmath>

#include "common/threads.h"
#include "timeline/args.h"

namespace tpp::TPP_TARGET {
namespace {

using Span = Sequences::Span;

// As `coarse_share` in ops/timeline/resolution.py.
void count_coarse_gaps(const ScanArgs& args, Span span) {
  constexpr double kCoarseGap = 0x1p-22;
  constexpr double kHarmlessStep = 0.02;
  const double* times = args.times.row(span.row);
  i64 count = 0;
  for (i64 j = span.start + 1; j < span.stop; ++j) {
    const double gap = times[j] - times[j - 1];
    const double step = kCoarseGap * std::abs(times[j]);
    count += (gap <= step) & ((gap > 0) | (step > kHarmlessStep));
  }
  args.summary->coarse_gaps += count;
  args.summary->gaps += std::max<i64>(span.stop - span.start - 1, 0);
}

// Each scan returns whether its input is valid, and adds to the summary.
bool scan_times(const ScanArgs& args, Span span) {
  const double* times = args.times.row(span.row);
  bool is_valid = true;
  double longest_gap = 0;
  for (i64 j = span.start; j < span.stop; ++j) is_valid &= std::isfinite(times[j]);
  for (i64 j = span.start + 1; args.ordered && j < span.stop; ++j) {
    is_valid &= times[j] >= times[j - 1];
    longest_gap = std::max(longest_gap, times[j] - times[j - 1]);
  }
  if (args.ordered && span.start < span.stop) {
    args.summary->span = std::max(args.summary->span, times[span.stop - 1] - times[span.start]);
    args.summary->longest_gap = std::max(args.summary->longest_gap, longest_gap);
  }
  std::copy(times + span.start, times + span.stop, args.clean_times.row(span.row) + span.start);
  return is_valid;
}

bool scan_types(const ScanArgs& args, Span span) {
  const i64* types = args.types.row(span.row);
  i32* clean = args.clean_types.row(span.row);
  u64 largest = 0;  // a negative type is larger than any
  for (i64 j = span.start; j < span.stop; ++j) {
    largest = std::max<u64>(largest, types[j]);
    clean[j] = types[j];
  }
  args.summary->largest_type = std::max<double>(args.summary->largest_type, largest);
  return largest <= INT32_MAX;
}

// Writes one sequence's ranges.
// Returns the largest |lag| of its pairs, or NaN if `visible` is wrong.
double find_ranges_of(const RangesArgs& args, Span keys, Span queries) {
  const double* times = args.key_times.row(keys.row);
  const double* query_times = args.query_times ? args.query_times.row(keys.row) : times;
  const auto first_where = [&](i64 first, i64 end, auto is_reached) {
    const auto is_before = [&](double time) { return !is_reached(time); };
    return std::partition_point(times + first, times + end, is_before) - times;
  };
  double reach = 0;
  for (i64 i = queries.start; i < queries.stop; ++i) {
    const double now = query_times[i];
    i64 place = i;  // the query's position among the keys
    if (args.query_times && !args.visible) {
      place = first_where(keys.start, keys.stop, [&](double time) { return time > now; }) - 1;
    }
    i64 end = args.causal ? place + 1 : keys.stop;
    if (args.visible) {
      end = args.visible.row(keys.row)[i];
      if (end < 0 || end > keys.stop || (args.causal && end && times[end - 1] > now)) return NAN;
      if (args.query_times) place = end - 1;
    }
    i64 first = std::max(keys.start, place - args.window + 1);
    end = std::min(end, place + args.window);
    if (first < end && args.max_lag != INFINITY) {
      first = first_where(first, end, [&](double time) { return now - time <= args.max_lag; });
      end = first_where(first, end, [&](double time) { return time - now > args.max_lag; });
    }
    if (first >= end) continue;
    args.ranges.row(keys.row, i)[0] = first;
    args.ranges.row(keys.row, i)[1] = end;
    reach = std::max({reach, now - times[first], times[end - 1] - now});
  }
  return reach;
}

}  // namespace

void scan_events(const ScanArgs& args, const Pool&) {
  const Sequences& sequences = args.sequences;
  bool is_valid = true;
  *args.summary = {};
  for (i64 b = 0; b < sequences.batch; ++b) {
    std::fill_n(args.clean_times.row(b), sequences.size, 0.0);
    if (args.types) std::fill_n(args.clean_types.row(b), sequences.size, 0);
    if (sequences.lengths) is_valid &= sequences.lengths.data[b] == sequences[b].stop;
  }
  for (i64 n = 0; n < sequences.count(); ++n) {
    is_valid &= scan_times(args, sequences[n]);
    if (args.types) is_valid &= scan_types(args, sequences[n]);
    if (args.ordered && args.was_float32) count_coarse_gaps(args, sequences[n]);
  }
  if (!is_valid) args.summary->span = NAN;
}

void find_ranges(const RangesArgs& args, const Pool&) {
  std::fill(args.ranges.data, args.ranges.row(args.keys.batch), 0);
  *args.reach = 0;
  for (i64 n = 0; n < args.keys.count() && !std::isnan(*args.reach); ++n) {
    *args.reach = std::max(find_ranges_of(args, args.keys[n], args.queries[n]), *args.reach);
  }
}

}  // namespace tpp::TPP_TARGET
