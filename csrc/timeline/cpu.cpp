// Checks a batch's times, and turns its masks into ranges of keys. Python words any error.
#include <algorithm>
#include <cmath>

#include "common/threads.h"
#include "timeline/args.h"

namespace tpp::TPP_TARGET {
namespace {

using Span = Sequences::Span;

// Each scan returns whether all is well, and adds to the summary.
bool scan_times(const ScanArgs& a, Span span) {
  const double* times = a.times.row(span.row);
  bool good = true;
  double longest_gap = 0;
  for (i64 j = span.start; j < span.stop; ++j) good &= std::isfinite(times[j]);
  for (i64 j = span.start + 1; a.ordered && j < span.stop; ++j) {
    good &= times[j] >= times[j - 1];
    longest_gap = std::max(longest_gap, times[j] - times[j - 1]);
  }
  if (a.ordered && span.start < span.stop) {
    a.summary->span = std::max(a.summary->span, times[span.stop - 1] - times[span.start]);
    a.summary->longest_gap = std::max(a.summary->longest_gap, longest_gap);
  }
  std::copy(times + span.start, times + span.stop, a.clean_times.row(span.row) + span.start);
  return good;
}

bool scan_types(const ScanArgs& a, Span span) {
  const i64* types = a.types.row(span.row);
  i32* clean = a.clean_types.row(span.row);
  u64 largest = 0;  // a negative type is larger than any
  for (i64 j = span.start; j < span.stop; ++j) {
    largest = std::max<u64>(largest, types[j]);
    clean[j] = types[j];
  }
  a.summary->largest_type = std::max<double>(a.summary->largest_type, largest);
  return largest <= INT32_MAX;
}

// The largest |lag| among one sequence's pairs, or NaN.
double find_ranges_of(const RangesArgs& a, Span keys, Span queries) {
  const double* times = a.key_times.row(keys.row);
  const double* at = a.query_times ? a.query_times.row(keys.row) : times;
  const auto first_where = [&](i64 first, i64 end, auto is_reached) {
    const auto is_before = [&](double time) { return !is_reached(time); };
    return std::partition_point(times + first, times + end, is_before) - times;
  };
  double reach = 0;
  for (i64 i = queries.start; i < queries.stop; ++i) {
    const double now = at[i];
    i64 place = i;
    if (a.query_times && !a.visible) {
      place = first_where(keys.start, keys.stop, [&](double time) { return time > now; }) - 1;
    }
    i64 end = a.causal ? place + 1 : keys.stop;
    if (a.visible) {
      end = a.visible.row(keys.row)[i];
      if (end < 0 || end > keys.stop || (a.causal && end && times[end - 1] > now)) return NAN;
      if (a.query_times) place = end - 1;
    }
    i64 first = std::max(keys.start, place - a.window + 1);
    end = std::min(end, place + a.window);
    if (first < end && a.max_lag != INFINITY) {
      first = first_where(first, end, [&](double time) { return now - time <= a.max_lag; });
      end = first_where(first, end, [&](double time) { return time - now > a.max_lag; });
    }
    if (first >= end) continue;
    a.ranges.row(keys.row, i)[0] = first;
    a.ranges.row(keys.row, i)[1] = end;
    reach = std::max({reach, now - times[first], times[end - 1] - now});
  }
  return reach;
}

}  // namespace

void scan_events(const ScanArgs& a, const Pool&) {
  const Sequences& sequences = a.sequences;
  bool good = true;
  *a.summary = {};
  for (i64 b = 0; b < sequences.batch; ++b) {
    std::fill_n(a.clean_times.row(b), sequences.size, 0.0);
    if (a.types) std::fill_n(a.clean_types.row(b), sequences.size, 0);
    if (sequences.lengths) good &= sequences.lengths.data[b] == sequences[b].stop;
  }
  for (i64 n = 0; n < sequences.count(); ++n) {
    good &= scan_times(a, sequences[n]);
    if (a.types) good &= scan_types(a, sequences[n]);
  }
  if (!good) a.summary->span = NAN;
}

void find_ranges(const RangesArgs& a, const Pool&) {
  std::fill(a.ranges.data, a.ranges.row(a.keys.batch), 0);
  *a.reach = 0;
  for (i64 n = 0; n < a.keys.count() && !std::isnan(*a.reach); ++n) {
    *a.reach = std::max(find_ranges_of(a, a.keys[n], a.queries[n]), *a.reach);
  }
}

}  // namespace tpp::TPP_TARGET
