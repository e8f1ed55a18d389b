// A table of phi as the tiled loops use it, on near tiles and on far ones.
#pragma once

#include <memory>
#include <vector>

#include "common/threads.h"
#include "lag_table/far.h"
#include "lag_table/knots.h"
#include "lag_table/lookup.h"

namespace tpp::TPP_TARGET {

// The base of the policies that read a table. Without `ByQuery`, only the key's type counts.
template <bool ByQuery>
class TablePolicy {
 public:
  // One kernel of one head, for one vector of queries.
  class Lookup {
   public:
    // `far` is null on a near tile.
    Lookup(NearLookup near, FarTiles<ByQuery>* far, i64 kernel, int vector)
        : near_(near), far_(far), kernel_(kernel), vector_(vector) {}

    TPP_INLINE void read_queries(Vec* phi) const {
      if (!far_) return near_.read_queries(phi);
      far_->read_queries(kernel_, vector_, phi);
    }
    TPP_INLINE void read_keys(Vec* phi) const {
      if (!far_) return near_.read_keys(phi);
      far_->read_keys(kernel_, vector_, phi);
    }
    TPP_INLINE void add_to_queries(const Vec* grads) const {
      if (!far_) return near_.add_to_queries(grads);
      far_->add_to_queries(kernel_, vector_, grads);
    }
    TPP_INLINE void add_to_keys(const Vec* grads) const {
      if (!far_) return near_.add_to_keys(grads);
      far_->add_to_keys(kernel_, vector_, grads);
    }

   private:
    const NearLookup near_;
    FarTiles<ByQuery>* const far_;
    const i64 kernel_;
    const int vector_;
  };

  static constexpr bool kUnitMass = true;
  static i64 key_width(const TableArgs&) { return 0; }
  static View<float> key_gradient(const TableArgs&) { return {}; }

  explicit TablePolicy(const TableArgs& args) : args_(args), places_(kBlockVectors), sums_(args) {
    if (!args.octaves.empty()) far_ = std::make_unique<FarTiles<ByQuery>>(args, sums_);
  }

  void begin_block(const Block& block) {
    if (far_) far_->begin_block(block);
    if (!ByQuery) return;
    const i32* types = args_.query_types.row(block.sequence) + block.first;
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      query_offsets_[i] = offset_of(types[block.sees(i) ? i : 0]);
    }
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = args_.key_times.row(block.sequence) + tile.first;
    const i32* types = args_.key_types.row(block.sequence) + tile.first;
    i32 key_offsets[kTileKeys];
    for (int j = 0; j < tile.rows; ++j) key_offsets[j] = offset_of(types[j]);
    is_far_ = far_ && far_->begin_tile(tile, query_offsets_, key_offsets);
    if (is_far_) return;

    const Knots knots(args_);
    const i32 last_window = args_.head_size() - 4 * Places::kMaxSpread;
    for (int vector = 0; vector < block.vectors; ++vector) {
      const IVec query_offsets = ByQuery ? load<IVec>(query_offsets_ + vector * kLanes) : IVec{};
      const int rows = tile.vector_rows(vector);
      Places& places = places_[vector];
      places.rows = rows;
      for (int j = 0; j < rows; ++j) {
        const IVec piece = knots.locate(block.lags(vector, times[j]), places.fraction[j]);
        places.query[j] = piece + query_offsets;
        places.key[j] = piece + key_offsets[j];
      }
      places.find_shortcuts(last_window, ByQuery);
      if (args_.grad_table) places.find_groups();
    }
  }

  void begin_lanes(const Tile& tile, int vector, const double* times, const i32* types) {
    const Knots knots(args_);
    const IVec query_offsets = ByQuery ? load<IVec>(query_offsets_ + vector * kLanes) : IVec{};
    const u32 last_type = args_.types - 1;
    const i32 type_size = args_.type_size();
    Places& places = places_[vector];
    places.rows = tile.rows;
    for (int j = 0; j < tile.rows; ++j, times += kLanes, types += kLanes) {
      const IVec piece = knots.locate(tile.block.lags(vector, times), places.fraction[j]);
      const UVec type = load<UVec>(types);
      places.query[j] = piece + query_offsets;
      places.key[j] = piece + (IVec)(type < last_type ? type : last_type) * type_size;
    }
    places.drop_shortcuts();
  }

  void end_tile(const Tile& tile, Strided<float>) {
    if (is_far_) far_->end_tile(tile);
  }

  void end_block(const Block& block) { sums_.count_pairs(i64{block.count} * block.keys.size()); }

  template <class Policy>
  static void write_totals(const TableArgs& args, const std::vector<const Policy*>& policies,
                           const Pool& pool) {
    const double additions = 1.0 * args.kernels * args.kernel_size() * policies.size();
    const i64 workers = pool.workers_for(additions, 2e4);
    pool.run(workers, [&](i64 worker) {
      const i64 end = args.types * (worker + 1) / workers;
      for (i64 type = args.types * worker / workers; type < end; ++type) {
        each_offset(args, type, [&](i64 offset) {
          std::fill_n(args.grad_table + offset, args.type_size(), 0.0f);
        });
        for (const TablePolicy* policy : policies) policy->sums_.add_total(type);
      }
    });
  }

 protected:
  TPP_INLINE Lookup lookup(i64 kernel, i64 head, int vector) const {
    const i64 number = kernel * args_.heads + head;
    const NearLookup near(places_[vector], sums_.pieces(number));
    return {near, is_far_ ? far_.get() : nullptr, number, vector};
  }

 private:
  // The type's offset in floats, within one head's table. It also sets up the type's sums.
  i32 offset_of(i32 type) {
    type = args_.within_table(type);
    sums_.use(type);
    return type * args_.type_size();
  }

  const TableArgs& args_;
  i32 query_offsets_[kBlockQueries];
  Buffer<Places> places_;
  TableSums sums_;
  std::unique_ptr<FarTiles<ByQuery>> far_;  // null where all tiles are near
  bool is_far_ = false;                     // of the present tile
};

}  // namespace tpp::TPP_TARGET
