// Far tiles, on which phi is a product of low rank. ops/table_attention/far_tiles.py is the
// reference, and has the method.
//
// The keys' kernels are read at nodes across the block's times, for each key of a tile. The
// queries' kernel is read at nodes across a panel's times, for each query. A panel is a run of far
// tiles.
#pragma once

#include "attention/tiles.h"
#include "lag_table/chebyshev.h"
#include "lag_table/knots.h"
#include "lag_table/pieces.h"

namespace tpp::TPP_TARGET {

// The times from `earliest` to `latest`.
struct Interval {
  double earliest, latest;

  double span() const { return latest - earliest; }

  // Where these times lie in it, from 0 to 1.
  Vec places(const double* times) const {
    const double per_span = span() > 1e-300 ? 1 / span() : 0;
    const Vec unclamped = __builtin_convertvector((load<DVec>(times) - earliest) * per_span, Vec);
    return min(max(unclamped, Vec{}), splat(1));
  }
};

// Whether the kernels between these times can be expanded over either of them.
inline bool is_far(const TableArgs& args, Interval queries, Interval keys) {
  const bool is_ahead = keys.earliest > queries.latest;
  const double least_lag =
      is_ahead ? keys.earliest - queries.latest : queries.earliest - keys.latest;
  if (!(least_lag > 0) || (is_ahead && !args.is_signed)) return false;
  if (std::max(queries.span(), keys.span()) > args.unit + least_lag) return false;
  const i64 octaves = args.rough_windows.size() / (args.is_signed ? 2 : 1);
  const i64 octave = std::min<i64>(std::ilogb(1 + least_lag / args.unit), octaves - 2);
  const RoughWindows* rough = &args.rough_windows[(is_ahead ? octaves : 0) + octave];
  return !rough[0] && !rough[1];
}

// The kernels at the nodes, for `Events` events: where they are read, and for each kernel and head
// their values and those values' gradients.
template <int Events>
class NodeValues {
 public:
  static constexpr int kVectors = Events * kNodes / kLanes;

  IVec offsets[kVectors];
  Vec fractions[kVectors];

  explicit NodeValues(i64 kernels) : values_(kernels * kVectors), grads_(kernels * kVectors) {}

  Vec* values(i64 kernel) const { return &values_[kernel * kVectors]; }
  Vec* grads(i64 kernel) const { return &grads_[kernel * kVectors]; }

  void read(i64 kernel, Pieces pieces, int vectors) const {
    pieces.read(offsets, fractions, vectors, values(kernel));
    if (pieces.sums) std::fill_n(grads(kernel), vectors, Vec{});
  }

  void add_to(i64 kernel, Pieces pieces, int vectors) const {
    pieces.add(offsets, fractions, vectors, grads(kernel));
  }

 private:
  Buffer<Vec> values_;
  Buffer<Vec> grads_;
};

// One worker's far tiles. `kernel` counts the kernels of all heads, as the table does.
class FarTiles {
 public:
  NodeValues<kBlockQueries> of_queries;  // [vector][node], with the queries along the lanes
  NodeValues<kTileKeys> of_keys;         // [key][node]

  explicit FarTiles(const TableArgs& args)
      : of_queries(args.heads), of_keys(args.kernels * args.heads), args_(args) {}

  void begin_block(const Block& block) {
    queries_ = {kInfinity, -kInfinity};
    for (int i = 0; i < block.used(); ++i) {
      if (!block.sees(i)) continue;
      queries_.earliest = std::min(queries_.earliest, block.times[i]);
      queries_.latest = std::max(queries_.latest, block.times[i]);
    }
    for (int vector = 0; vector < block.vectors; ++vector) {
      lagrange_basis(queries_.places(block.times + vector * kLanes), query_basis_[vector]);
      for (int l = 0; l < kLanes; ++l) {
        Nodes& of_query = basis_by_query_[vector * kLanes + l];
        for (int r = 0; r < kNodes; ++r) of_query[r] = query_basis_[vector][r][l];
      }
    }
  }

  // Where the longest panel ends that starts with this tile: at its first key, if it is near.
  i64 end_of_panel(const Tile& tile) const {
    const Block& block = tile.block;
    const double* times = args_.key_times.row(block.sequence);
    i64 end = tile.first;
    if (tile.first < block.inner.first) return end;
    while (end + kTileKeys <= block.inner.end &&
           is_far(args_, queries_, {times[tile.first], times[end + kTileKeys - 1]})) {
      end += kTileKeys;
    }
    return end;
  }

  void begin_panel(const Tile& tile, i64 end) {
    const double* times = args_.key_times.row(tile.block.sequence);
    panel_ = {times[tile.first], times[end - 1]};
  }

  // `type_offsets` are those of the queries' types in a head's table.
  void locate_queries(const Block& block, const i32* type_offsets) {
    const Knots knots(args_);
    for (int vector = 0, n = 0; vector < block.vectors; ++vector) {
      const DVec times = load<DVec>(block.times + vector * kLanes) - panel_.earliest;
      const IVec of_types = load<IVec>(type_offsets + vector * kLanes);
      for (int r = 0; r < kNodes; ++r, ++n) {
        const Vec lags = __builtin_convertvector(times - panel_.span() * kNodePlaces[r], Vec);
        of_queries.offsets[n] = of_types + knots.locate(lags, of_queries.fractions[n]);
      }
    }
  }

  void locate_keys(const double* times, const i32* type_offsets) {
    Nodes lags[kTileKeys];
    const Nodes from_earliest = load<Nodes>(kNodePlaces) * static_cast<float>(queries_.span());
    for (int j = 0; j < kTileKeys; ++j) {
      lags[j] = from_earliest + static_cast<float>(queries_.earliest - times[j]);
      std::fill_n(reinterpret_cast<i32*>(of_keys.offsets) + j * kNodes, kNodes, type_offsets[j]);
    }
    const Knots knots(args_);
    for (int n = 0; n < of_keys.kVectors; ++n) {
      const Vec some_lags = load(reinterpret_cast<const float*>(lags) + n * kLanes);
      of_keys.offsets[n] += knots.locate(some_lags, of_keys.fractions[n]);
    }
  }

  void find_key_basis(const double* times) {
    for (int j = 0; j < kTileKeys; j += kLanes) {
      Vec basis[kNodes];
      lagrange_basis(panel_.places(times + j), basis);
      for (int r = 0; r < kNodes; ++r) store(&key_basis_[r][j], basis[r]);
    }
  }

  TPP_INLINE void read_queries(i64 kernel, int vector, Vec* phi) const {
    Vec values[kNodes];
    std::copy_n(of_queries.values(kernel) + vector * kNodes, kNodes, values);
    for (int j = 0; j < kTileKeys; ++j) phi[j] = combine(&key_basis_[0][j], kTileKeys, values);
  }

  TPP_INLINE void read_keys(i64 kernel, int vector, Vec* phi) const {
    Vec basis[kNodes];
    std::copy_n(query_basis_[vector], kNodes, basis);
    const float* values = reinterpret_cast<const float*>(of_keys.values(kernel));
    for (int j = 0; j < kTileKeys; ++j) phi[j] = combine(values + j * kNodes, 1, basis);
  }

  TPP_INLINE void add_to_queries(i64 kernel, int vector, const Vec* grads) const {
    Vec sums[kNodes] = {};
    for (int j = 0; j < kTileKeys; ++j) {
      const Vec grad = grads[j];
      TPP_UNROLL
      for (int r = 0; r < kNodes; ++r) sums[r] += key_basis_[r][j] * grad;
    }
    Vec* totals = of_queries.grads(kernel) + vector * kNodes;
    TPP_UNROLL
    for (int r = 0; r < kNodes; ++r) totals[r] += sums[r];
  }

  TPP_INLINE void add_to_keys(i64 kernel, int vector, const Vec* grads) const {
    Nodes basis[kLanes];
    std::copy_n(basis_by_query_ + vector * kLanes, kLanes, basis);
    Nodes* totals = reinterpret_cast<Nodes*>(of_keys.grads(kernel));
    for (int j = 0; j < kTileKeys; ++j) {
      const float* grad = reinterpret_cast<const float*>(grads + j);
      Nodes sum = totals[j];
      TPP_UNROLL
      for (int l = 0; l < kLanes; ++l) sum += grad[l] * basis[l];
      totals[j] = sum;
    }
  }

 private:
  const TableArgs& args_;
  Interval queries_;  // that see any key
  Interval panel_;
  Vec query_basis_[kBlockVectors][kNodes];
  Nodes basis_by_query_[kBlockQueries];  // the same, transposed
  float key_basis_[kNodes][kTileKeys];
};

}  // namespace tpp::TPP_TARGET
