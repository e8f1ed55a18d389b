// Checks the times and masks of an attention call in one pass. Python words any error.
#include <algorithm>
#include <cmath>

#include "common/threads.h"
#include "lay_out/args.h"

namespace tpp::TPP_TARGET {
namespace {

// The row's largest lag, or NaN.
double lay_out_row(const LayOutArgs& a, i64 b) {
  const i64 keys = a.lengths ? a.lengths.data[b] : a.keys;
  const i64 queries = !a.query_times ? keys : a.query_lengths ? a.query_lengths.data[b] : a.queries;
  if (keys < 0 || keys > a.keys || queries < 0 || queries > a.queries) return NAN;
  const double* times = a.times.row(b);
  const double* at = a.query_times ? a.query_times.row(b) : times;
  bool good = !keys || (std::isfinite(times[0]) && std::isfinite(times[keys - 1]));
  for (i64 j = 1; j < keys; ++j) good &= times[j] >= times[j - 1];
  std::fill(std::copy_n(times, keys, a.key_times.row(b)), a.key_times.row(b) + a.keys, 0.0);
  std::fill(std::copy_n(at, queries, a.at.row(b)), a.at.row(b) + a.queries, 0.0);
  std::fill(a.visible.row(b) + queries, a.visible.row(b) + a.queries, 0);
  double largest = 0;
  for (i64 i = 0; good && i < queries; ++i) {
    const i64 seen = a.given          ? a.given.row(b)[i]
                     : !a.causal      ? keys
                     : !a.query_times ? i + 1
                                      : std::upper_bound(times, times + keys, at[i]) - times;
    if (seen < 0 || seen > keys || !std::isfinite(at[i])) return NAN;
    a.visible.row(b)[i] = seen;
    if (!seen) continue;
    good = !a.causal || times[seen - 1] <= at[i];
    largest = std::max({largest, at[i] - times[0], times[seen - 1] - at[i]});
  }
  return good ? largest : NAN;
}

}  // namespace

void lay_out(const LayOutArgs& a, const Pool&) {
  double& largest = *a.max_lag.data = 0;
  for (i64 b = 0; b < a.batch && !std::isnan(largest); ++b)
    largest = std::max(lay_out_row(a, b), largest);
}

}  // namespace tpp::TPP_TARGET
