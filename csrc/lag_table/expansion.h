// The kernels of a far tile as products of rank R. ops/table_attention/far_reference.py is the
// reference, and has the method.
//
// The keys' kernels are read at nodes across the block's times, for each key of a tile. The
// queries' kernel is read at nodes across a panel's times, for each query. A panel is a run of far
// tiles.
#pragma once

#include "attention/tiles.h"
#include "lag_table/chebyshev.h"
#include "lag_table/knots.h"
#include "lag_table/sums.h"

namespace tpp::TPP_TARGET {

// The times from `earliest` to `latest`.
struct Interval {
  double earliest, latest;

  double span() const { return latest - earliest; }

  // Where these times lie in it, from 0 to 1. With a span of 0 all nodes are one, and 0 will do.
  Vec places(const double* times) const {
    const double per_span = span() > 1e-300 ? 1 / span() : 0;
    const Vec unclamped = __builtin_convertvector((load<DVec>(times) - earliest) * per_span, Vec);
    return min(max(unclamped, Vec{}), splat(1));
  }
};

// out[j] (+)= sum_n of_key(j, n) vectors[n], for each key j of a tile.
template <int Depth, bool Accumulate, class OfKey, class Vector>
TPP_INLINE void multiply_by_keys(OfKey of_key, const Vector* vectors, Vector* out) {
  constexpr int kTogether = 6;
  static_assert(kTileKeys % kTogether == 0);
  Vector factors[Depth];
  for_each<Depth>([&](int n) TPP_LAMBDA { factors[n] = vectors[n]; });
  for (int j = 0; j < kTileKeys; j += kTogether) {
    Vector sums[kTogether];
    for_each<kTogether>([&](int m) TPP_LAMBDA {
      const Vector first = of_key(j + m, 0) * factors[0];
      sums[m] = Accumulate ? out[j + m] + first : first;
    });
    TPP_UNROLL
    for (int n = 1; n < Depth; ++n) {
      for_each<kTogether>([&](int m) TPP_LAMBDA { sums[m] += of_key(j + m, n) * factors[n]; });
    }
    for_each<kTogether>([&](int m) TPP_LAMBDA { out[j + m] = sums[m]; });
  }
}

// One worker's. A `kernel` counts the kernels of all heads, as the table does.
template <int R>
class Expansion {
 public:
  Expansion(const TableArgs& args, const TableSums& sums)
      : args_(args),
        sums_(sums),
        first_key_kernel_(args.kernels == 3 ? args.heads : 0),
        of_queries_(args.heads),
        of_keys_(args.kernels * args.heads) {}

  // `queries` holds the times of those that see any key.
  void begin_block(const Block& block, Interval queries) {
    queries_ = queries;
    for (int vector = 0; vector < block.vectors; ++vector) {
      lagrange_basis(queries.places(block.times + vector * kLanes), query_basis_[vector]);
    }
    for (int i = 0; args_.grad_table && i < block.vectors * kLanes; ++i) {
      for (int r = 0; r < R; ++r) {
        basis_by_group_[i / kGroup][r * kGroup + i % kGroup] =
            query_basis_[i / kLanes][r][i % kLanes];
      }
    }
  }

  // `type_offsets` are those of the queries' types in a head's table.
  void begin_panel(const Block& block, Interval keys, const i32* type_offsets) {
    panel_ = keys;
    const Knots knots(args_);
    for (int vector = 0, n = 0; vector < block.vectors; ++vector) {
      const DVec times = load<DVec>(block.times + vector * kLanes) - keys.earliest;
      const IVec of_types = load<IVec>(type_offsets + vector * kLanes);
      for (int r = 0; r < R; ++r, ++n) {
        const Vec lags = __builtin_convertvector(times - keys.span() * node_place<R>(r), Vec);
        query_offsets_[n] = of_types + knots.locate(lags, query_fractions_[n]);
      }
    }
    for (i64 head = 0; head < args_.heads; ++head) {
      OfQueries& own = of_queries_[head];
      sums_.pieces(head).read(query_offsets_, query_fractions_, block.vectors * R, own.values);
      if (args_.grad_table) std::fill_n(own.grads, block.vectors * R, Vec{});
    }
  }

  void end_panel(const Block& block) const {
    for (i64 head = 0; head < args_.heads; ++head) {
      const Vec* grads = of_queries_[head].grads;
      sums_.pieces(head).add(query_offsets_, query_fractions_, block.vectors * R, grads);
    }
  }

  // For the queries' kernel, from the times of a tile's keys.
  void find_key_basis(const double* times) {
    for (int j = 0; j < kTileKeys; j += kLanes) {
      Vec basis[R];
      lagrange_basis(panel_.places(times + j), basis);
      for (int r = 0; r < R; ++r) store(&key_basis_[r][j], basis[r]);
    }
  }

  void begin_tile(const double* times, const i32* type_offsets) {
    float lags[kTileKeys][R];
    i32 of_types[kTileKeys][R];
    const float span = queries_.span();
    for (int j = 0; j < kTileKeys; ++j) {
      const float least_lag = queries_.earliest - times[j];
      for_each<R>([&](int r) TPP_LAMBDA {
        lags[j][r] = least_lag + span * node_place<R>(r);
        of_types[j][r] = type_offsets[j];
      });
    }
    const Knots knots(args_);
    for (int n = 0; n < kKeyVectors; ++n) {
      const IVec pieces = knots.locate(load(&lags[0][0] + n * kLanes), key_fractions_[n]);
      key_offsets_[n] = pieces + load<IVec>(&of_types[0][0] + n * kLanes);
    }
    for (i64 kernel = first_key_kernel_; kernel < args_.kernels * args_.heads; ++kernel) {
      OfKeys& own = of_keys_[kernel];
      sums_.pieces(kernel).read(key_offsets_, key_fractions_, kKeyVectors, own.values);
      if (args_.grad_table) std::fill_n(own.grads, kTileKeys, Wide{});
    }
  }

  void end_tile() const {
    for (i64 kernel = first_key_kernel_; kernel < args_.kernels * args_.heads; ++kernel) {
      const float* parts = reinterpret_cast<const float*>(of_keys_[kernel].grads);
      Vec grads[kKeyVectors];
      for (int n = 0; n < kTileKeys * R; ++n) {
        float total = parts[n * kGroup];
        for (int part = 1; part < kGroup; ++part) total += parts[n * kGroup + part];
        reinterpret_cast<float*>(grads)[n] = total;
      }
      sums_.pieces(kernel).add(key_offsets_, key_fractions_, kKeyVectors, grads);
    }
  }

  void read_queries(i64 kernel, int vector, Vec* phi) const {
    const auto basis = [&](int j, int r) TPP_LAMBDA { return key_basis_[r][j]; };
    multiply_by_keys<R, false>(basis, of_queries_[kernel].values + vector * R, phi);
  }

  void read_keys(i64 kernel, int vector, Vec* phi) const {
    const float* values = reinterpret_cast<const float*>(of_keys_[kernel].values);
    const auto value = [&](int j, int r) TPP_LAMBDA { return values[j * R + r]; };
    multiply_by_keys<R, false>(value, query_basis_[vector], phi);
  }

  // This and `add_to_keys` read a gradient for every key of the tile.
  void add_to_queries(i64 kernel, int vector, const Vec* grads) const {
    constexpr int kApart = kNodes / R;  // so that the sums are enough to hide an FMA's latency
    Vec sums[kApart][R] = {};
    for (int j = 0; j < kTileKeys; j += kApart) {
      for_each<kApart>([&](int m) TPP_LAMBDA {
        for_each<R>([&](int r) TPP_LAMBDA { sums[m][r] += key_basis_[r][j + m] * grads[j + m]; });
      });
    }
    Vec* totals = of_queries_[kernel].grads + vector * R;
    for_each<kApart * R>([&](int n) TPP_LAMBDA { totals[n % R] += sums[n / R][n % R]; });
  }

  // This sum runs along the lanes. So it takes them a group at a time, and has the nodes in lanes.
  void add_to_keys(i64 kernel, int vector, const Vec* grads) const {
    constexpr int kGroups = kLanes / kGroup;
    const auto group = [&](int j, int n) TPP_LAMBDA {
      return repeated<kGroup>(reinterpret_cast<const float*>(grads + j) + n * kGroup);
    };
    const Wide* basis = basis_by_group_ + vector * kGroups;
    multiply_by_keys<kGroups, true>(group, basis, of_keys_[kernel].grads);
  }

 private:
  static constexpr int kQueryVectors = kBlockVectors * R;     // [vector][node]
  static constexpr int kKeyVectors = kTileKeys * R / kLanes;  // [key][node], flat
  static constexpr int kGroup = std::max(kLanes / R, 1);
  using Wide = std::conditional_t<(R > kLanes), EightFloats, Vec>;  // [node][query of a group]

  // One kernel's values at the nodes, and their gradients.
  struct OfQueries {
    Vec values[kQueryVectors];
    Vec grads[kQueryVectors];
  };
  struct OfKeys {
    Vec values[kKeyVectors];
    Wide grads[kTileKeys];
  };

  const TableArgs& args_;
  const TableSums& sums_;
  const i64 first_key_kernel_;  // of three kernels, the first is the queries' alone
  Interval queries_;
  Interval panel_;
  Buffer<OfQueries> of_queries_;
  Buffer<OfKeys> of_keys_;
  // Where the nodes fall in a head's table.
  IVec query_offsets_[kQueryVectors];
  Vec query_fractions_[kQueryVectors];
  IVec key_offsets_[kKeyVectors];
  Vec key_fractions_[kKeyVectors];
  Vec query_basis_[kBlockVectors][R];
  Wide basis_by_group_[kBlockQueries / kGroup];  // the same, for `add_to_keys`
  float key_basis_[R][kTileKeys];
};

}  // namespace tpp::TPP_TARGET
