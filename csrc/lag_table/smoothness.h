// Finds the windows of lags in which a polynomial cannot stand in for the table.
// ops/lag_table/smoothness.py is the reference, and says what a window is.
#pragma once

#include <cmath>
#include <vector>

#include "attention/tiles.h"
#include "common/threads.h"
#include "lag_table/chebyshev.h"
#include "lag_table/knots.h"
#include "lag_table/pieces.h"

namespace tpp::TPP_TARGET {

class Smoothness {
 public:
  explicit Smoothness(const TableArgs& args)
      : args_(args),
        sides_(args.is_signed ? 2 : 1),
        octaves_(ceil_div(args.pieces / sides_, i64{1} << args.octave_bits) + 1),
        checks_(4 << std::max(args.octave_bits, 3)) {}

  // What `measure` costs for each head.
  double lookups() const {
    return 1.0 * args_.kernels * args_.types * windows() * (kNodes + checks_);
  }

  // [sides, octaves]
  std::vector<Octave> measure(const Pool& pool) const {
    std::vector<Octave> octaves(sides_ * octaves_);
    const i64 workers = pool.workers_for(lookups() * args_.heads, 2e4);
    pool.run(workers, [&](i64 worker) {
      const FlushSubnormals flush;
      for (i64 n = worker; n < sides_ * octaves_; n += workers) {
        for (int window = 0; window < kWindowsPerOctave; ++window) {
          add_window(octaves[n], n / octaves_, n % octaves_, window);
        }
      }
    });
    return octaves;
  }

 private:
  static constexpr int kWindowsPerOctave = 4;
  static constexpr int kDifferenceSteps = 16;  // in a window
  // Of the tolerance. Differences stop short of a window's ends, where a cubic may do worse.
  static constexpr double kCubicShare = 0.25;
  static constexpr int kNodeVectors = (kNodes + kLanes - 1) / kLanes;

  i64 windows() const { return sides_ * octaves_ * kWindowsPerOctave; }

  void add_window(Octave& found, i64 side, int octave, int window) const {
    const Knots knots(args_);
    const float last_size = std::min<float>(knots.largest_size(), 1 + args_.reach / args_.unit);
    const float uncut_start = std::ldexp(1.0f + 1.0f * window / kWindowsPerOctave, octave);
    const float uncut_end = std::ldexp(1.0f + (window + 1.0f) / kWindowsPerOctave, octave + 1);
    const float end = std::min(uncut_end, last_size);
    if (end <= uncut_start) return;
    // A window that is cut off starts earlier than the reference's, which takes no differences.
    // Over a sliver, they would be all rounding.
    const float start = std::min(uncut_start, std::max(end / 2, 1.0f));
    const float span = end - start;

    // The nodes' vectors come first, and then the checks'.
    const int check_vectors = checks_ / kLanes;
    const int vectors = kNodeVectors + check_vectors;
    const Buffer<Vec> places(vectors);
    float* const place = reinterpret_cast<float*>(places.get());
    for (int n = 0; n < kNodeVectors * kLanes; ++n) place[n] = node_place<kNodes>(n % kNodes);
    for (int n = 0; n < checks_; ++n) place[kNodeVectors * kLanes + n] = n / (checks_ - 1.0f);

    const Buffer<IVec> offsets(vectors);
    const Buffer<Vec> fractions(vectors);
    const Buffer<Vec[kNodes]> bases(vectors);
    const IVec is_negative = IVec{} - static_cast<i32>(side);
    for (int n = 0; n < vectors; ++n) {
      offsets[n] = knots.locate_size(start + span * places[n], is_negative, fractions[n]);
      lagrange_basis(places[n], bases[n]);
    }

    const Buffer<Vec> values(vectors);
    const float* const at_nodes = reinterpret_cast<const float*>(values.get());
    const int step = checks_ / kDifferenceSteps;
    IVec is_met = ~IVec{};
    Vec difference{};
    for (i64 network = 0; network < args_.kernels * args_.heads * args_.types; ++network) {
      const Pieces pieces{args_.table + network * args_.type_size(), nullptr};
      pieces.read(offsets.get(), fractions.get(), vectors, values.get());
      for (int n = kNodeVectors; n < vectors; ++n) {
        Vec miss = values[n];
        for_each<kNodes>([&](int r) TPP_LAMBDA { miss -= at_nodes[r] * bases[n][r]; });
        is_met &= abs(miss) <= args_.far_tolerance * max(abs(values[n]), splat(1));
      }
      difference = max(difference, fourth_difference(at_nodes + kNodeVectors * kLanes, step));
    }
    found.is_rough |= any(~is_met);

    // A cubic on an interval of s steps is off by the fourth difference times s^4 / 3072.
    const double allowed = kCubicShare * args_.far_tolerance;
    const double steps = std::pow(3072 * allowed / largest(difference), 0.25);
    const double step_lag = 1.0 * args_.unit * span * step / (checks_ - 1);
    found.cubic_span = std::min(found.cubic_span, steps * step_lag);
  }

  // The largest among a window's values that lie `step` checks apart, relative to max(1, |phi|).
  Vec fourth_difference(const float* checks, int step) const {
    const int last = checks_ - 4 * step - kLanes;
    Vec worst{};
    for (int n = 0; n < last + kLanes; n += kLanes) {
      const auto at = [&](int k) TPP_LAMBDA { return load(checks + std::min(n, last) + k * step); };
      const Vec difference = at(0) + at(4) - 4.0f * (at(1) + at(3)) + 6.0f * at(2);
      const Vec least = min(min(abs(at(0)), abs(at(2))), abs(at(4)));
      worst = max(worst, abs(difference) / max(least, splat(1)));
    }
    return worst;
  }

  const TableArgs& args_;
  i64 sides_;
  i64 octaves_;  // of a side, with one more, so that each has a next
  int checks_;   // in a window
};

// Measures the table, if far tiles may be used and enough pairs could lie in them to repay that.
template <class Args>
Args with_smoothness(Args args, const Pool& pool) {
  constexpr i64 kNearKeys = 3 * kBlockQueries;  // about so many of a query's keys are near
  constexpr double kPairsPerLookup = 8;
  constexpr i64 kFewestKeys = 5 * kBlockQueries;  // with fewer, few blocks would use their bases
  if (!(args.far_tolerance > 0) || args.keys < kFewestKeys) return args;
  double far_pairs = 0;
  for (i64 sequence = 0; sequence < args.batch; ++sequence) {
    for (i64 i = 0; i < args.queries; ++i) {
      far_pairs += std::max<i64>(args.range(sequence, i).size() - kNearKeys, 0);
    }
  }
  const Smoothness smoothness(args);
  if (far_pairs >= kPairsPerLookup * smoothness.lookups()) {
    args.octaves = smoothness.measure(pool);
  }
  return args;
}

}  // namespace tpp::TPP_TARGET
