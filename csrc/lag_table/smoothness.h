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

  // A `RoughWindows` for each octave of each side.
  std::vector<RoughWindows> measure(const Pool& pool) const {
    std::vector<RoughWindows> octaves(sides_ * octaves_);
    const i64 workers = pool.workers_for(lookups() * args_.heads, 2e4);
    pool.run(workers, [&](i64 worker) {
      const FlushSubnormals flush;
      for (i64 n = worker; n < sides_ * octaves_; n += workers) {
        for (int window = 0; window < kWindowsPerOctave; ++window) {
          octaves[n] |= is_rough(n / octaves_, n % octaves_, window) << window;
        }
      }
    });
    return octaves;
  }

 private:
  static constexpr int kWindowsPerOctave = 4;
  static constexpr int kNodeVectors = (kNodes + kLanes - 1) / kLanes;

  i64 windows() const { return sides_ * octaves_ * kWindowsPerOctave; }

  bool is_rough(i64 side, int octave, int window) const {
    const Knots knots(args_);
    const float largest = std::min<float>(knots.largest_size(), 1 + args_.reach / args_.unit);
    const float start = std::ldexp(1.0f + 1.0f * window / kWindowsPerOctave, octave);
    const float uncut_end = std::ldexp(1.0f + (window + 1.0f) / kWindowsPerOctave, octave + 1);
    const float span = std::min(uncut_end, largest) - start;
    if (span <= 0) return false;

    // The nodes' vectors come first, and then the checks'.
    const int check_vectors = checks_ / kLanes;
    const int vectors = kNodeVectors + check_vectors;
    const Buffer<Vec> places(vectors);
    float* const place = reinterpret_cast<float*>(places.get());
    for (int n = 0; n < kNodeVectors * kLanes; ++n) place[n] = kNodePlaces[n % kNodes];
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
    IVec is_met = ~IVec{};
    for (i64 network = 0; network < args_.kernels * args_.heads * args_.types; ++network) {
      const Pieces pieces{args_.table + network * args_.type_size(), nullptr};
      pieces.read(offsets.get(), fractions.get(), vectors, values.get());
      for (int n = kNodeVectors; n < vectors; ++n) {
        const Vec miss = combine(at_nodes, 1, bases[n]) - values[n];
        is_met &= abs(miss) <= args_.far_tolerance * max(abs(values[n]), splat(1));
      }
    }
    return any(~is_met);
  }

  const TableArgs& args_;
  i64 sides_;
  i64 octaves_;  // of a side, with one more, so that each has a next
  int checks_;   // in a window
};

// Measures the table, if far tiles may be used and enough pairs could lie in them to repay that.
inline TableArgs with_smoothness(TableArgs args, const Pool& pool) {
  constexpr i64 kNearKeys = 3 * kBlockQueries;  // about so many of a query's keys are near
  constexpr double kPairsPerLookup = 8;
  if (!(args.far_tolerance > 0) || args.keys <= kNearKeys) return args;
  double far_pairs = 0;
  for (i64 sequence = 0; sequence < args.batch; ++sequence) {
    for (i64 i = 0; i < args.queries; ++i) {
      far_pairs += std::max<i64>(args.range(sequence, i).size() - kNearKeys, 0);
    }
  }
  const Smoothness smoothness(args);
  if (far_pairs >= kPairsPerLookup * smoothness.lookups()) {
    args.rough_windows = smoothness.measure(pool);
  }
  return args;
}

}  // namespace tpp::TPP_TARGET
