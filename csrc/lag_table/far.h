// Cuts a block's keys into near tiles and panels of far ones, as
// ops/table_attention/far_reference.py does. Where a cubic is enough, a panel takes half of the
// nodes.
#pragma once

#include <cmath>

#include "lag_table/expansion.h"

namespace tpp::TPP_TARGET {

constexpr double kCubicShareOfLag = 0.25;

// How many nodes expand the kernels between these times over either of them. 0 if they are near.
inline int nodes_for(const TableArgs& args, Interval queries, Interval keys) {
  const bool is_ahead = keys.earliest > queries.latest;
  const double least_lag =
      is_ahead ? keys.earliest - queries.latest : queries.earliest - keys.latest;
  if (!(least_lag > 0) || (is_ahead && !args.is_signed)) return 0;
  const double span = std::max(queries.span(), keys.span());
  if (span > args.unit + least_lag) return 0;
  const i64 octaves = args.octaves.size() / (args.is_signed ? 2 : 1);
  const i64 least = std::min<i64>(std::ilogb(1 + least_lag / args.unit), octaves - 2);
  const Octave* octave = &args.octaves[(is_ahead ? octaves : 0) + least];
  if (octave[0].is_rough || octave[1].is_rough) return 0;
  // A table may be flat while its derivatives by phi's parameters are not. They need a short span.
  const double short_span = kCubicShareOfLag * (args.unit + least_lag);
  const double cubic_span = std::min<double>(octave[0].cubic_span, octave[1].cubic_span);
  return span <= std::min(cubic_span, short_span) ? kCubicNodes : kNodes;
}

// One worker's. Without `ByQuery`, there is no kernel for the query's type.
template <bool ByQuery>
class FarTiles {
 public:
  FarTiles(const TableArgs& args, const TableSums& sums)
      : args_(args), full_(args, sums), cubic_(args, sums) {}

  void begin_block(const Block& block) {
    queries_ = {kInfinity, -kInfinity};
    for (int i = 0; i < block.used(); ++i) {
      if (!block.sees(i)) continue;
      queries_.earliest = std::min(queries_.earliest, block.times[i]);
      queries_.latest = std::max(queries_.latest, block.times[i]);
    }
    full_.begin_block(block, queries_);
    cubic_.begin_block(block, queries_);
    panel_end_ = 0;
  }

  // Returns whether the tile is far. The offsets are those of each type in a head's table.
  TPP_NO_INLINE bool begin_tile(const Tile& tile, const i32* query_offsets,
                                const i32* key_offsets) {
    if (tile.first >= panel_end_) begin_panel(tile, query_offsets);
    if (!nodes_) return false;
    const double* times = args_.key_times.row(tile.block.sequence) + tile.first;
    with_expansion([&](auto& expansion) {
      if (ByQuery) expansion.find_key_basis(times);
      expansion.begin_tile(times, key_offsets);
    });
    return true;
  }

  TPP_NO_INLINE void end_tile(const Tile& tile) {
    with_expansion([&](const auto& expansion) {
      expansion.end_tile();
      if (ByQuery && tile.first + tile.rows == panel_end_) expansion.end_panel(tile.block);
    });
  }

  // As in `Expansion`. Inlined, these would slow the loops of near tiles.
  TPP_NO_INLINE void read_queries(i64 kernel, int vector, Vec* phi) {
    with_expansion([&](const auto& expansion) { expansion.read_queries(kernel, vector, phi); });
  }
  TPP_NO_INLINE void read_keys(i64 kernel, int vector, Vec* phi) {
    with_expansion([&](const auto& expansion) { expansion.read_keys(kernel, vector, phi); });
  }
  TPP_NO_INLINE void add_to_queries(i64 kernel, int vector, const Vec* grads) {
    with_expansion([&](const auto& expansion) { expansion.add_to_queries(kernel, vector, grads); });
  }
  TPP_NO_INLINE void add_to_keys(i64 kernel, int vector, const Vec* grads) {
    with_expansion([&](const auto& expansion) { expansion.add_to_keys(kernel, vector, grads); });
  }

 private:
  // Calls body(expansion) with that of the present tile.
  template <class Body>
  TPP_INLINE void with_expansion(Body body) {
    nodes_ == kCubicNodes ? body(cubic_) : body(full_);
  }

  // It is as long as the nodes of its first tile allow, and empty if that tile is near.
  void begin_panel(const Tile& tile, const i32* query_offsets) {
    const Block& block = tile.block;
    const double* times = args_.key_times.row(block.sequence);
    const auto nodes_until = [&](i64 end) {
      const bool is_inner = block.inner.first <= tile.first && end <= block.inner.end;
      return is_inner ? nodes_for(args_, queries_, {times[tile.first], times[end - 1]}) : 0;
    };
    panel_end_ = tile.first + kTileKeys;
    nodes_ = nodes_until(panel_end_);
    if (!nodes_ || !ByQuery) return;
    while (nodes_until(panel_end_ + kTileKeys) == nodes_) panel_end_ += kTileKeys;
    const Interval keys{times[tile.first], times[panel_end_ - 1]};
    with_expansion([&](auto& expansion) { expansion.begin_panel(block, keys, query_offsets); });
  }

  const TableArgs& args_;
  Expansion<kNodes> full_;
  Expansion<kCubicNodes> cubic_;
  Interval queries_;  // of those that see any key
  i64 panel_end_ = 0;
  int nodes_ = 0;  // of the present tile
};

}  // namespace tpp::TPP_TARGET
