// A table of phi as the tiled loops use it: where each pair falls, and one worker's gradient.
#pragma once

#include <memory>
#include <vector>

#include "common/threads.h"
#include "lag_table/far.h"
#include "lag_table/knots.h"
#include "lag_table/lookup.h"

namespace tpp::TPP_TARGET {

// Calls visit(offset of the type's pieces) for each kernel and head.
template <class Visit>
void each_offset(const TableArgs& args, i32 type, Visit visit) {
  for (i64 n = 0; n < args.kernels * args.heads; ++n) {
    visit(n * args.head_size() + type * args.type_size());
  }
}

// The gradient of the table. A type's part is set up when it is first used, since a small batch
// has few of many types.
class TableSums {
 public:
  explicit TableSums(const TableArgs& args)
      : args_(args),
        is_used_(args.grad_table ? args.types : 0),
        sums_(args.grad_table ? args.kernels * args.kernel_size() * kCopies : 0) {}

  // Null in the forward pass.
  float* at(i64 offset) const { return args_.grad_table ? &sums_[offset * kCopies] : nullptr; }

  void use(i32 type) {
    if (!args_.grad_table || is_used_[type]) return;
    is_used_[type] = true;
    used_types_.push_back(type);
    clear(type);
  }

  // Long float32 sums drift, so they move to a second level before they grow long.
  void count_pairs(i64 pairs) {
    pending_pairs_ += pairs;
    if (pending_pairs_ < 256 * args_.type_size() * static_cast<i64>(used_types_.size())) return;
    totals_.resize(args_.kernels * args_.kernel_size());
    for (const i32 type : used_types_) {
      add_sums_to(totals_.data(), type);
      clear(type);
    }
    pending_pairs_ = 0;
  }

  void add_total(i32 type) const {
    if (!is_used_[type]) return;
    add_sums_to(args_.grad_table, type);
    if (totals_.empty()) return;
    each_offset(args_, type, [&](i64 offset) {
      for (i64 n = offset; n < offset + args_.type_size(); ++n) args_.grad_table[n] += totals_[n];
    });
  }

 private:
  void clear(i32 type) const {
    each_offset(args_, type,
                [&](i64 offset) { std::fill_n(at(offset), args_.type_size() * kCopies, 0.0f); });
  }

  void add_sums_to(float* totals, i32 type) const {
    const float* sums = sums_.get();
    each_offset(args_, type, [&](i64 offset) {
      for (i64 n = offset, end = offset + args_.type_size(); n < end; n += 4) {
        Quad total = load<Quad>(totals + n);
        for (int copy = 0; copy < kCopies; ++copy) {
          total += load<Quad>(sums + n * kCopies + copy * 4);
        }
        store(totals + n, total);
      }
    });
  }

  const TableArgs& args_;
  std::vector<char> is_used_;
  std::vector<i32> used_types_;
  Buffer<float> sums_;
  std::vector<float> totals_;
  i64 pending_pairs_ = 0;
};

// One kernel of one head, for one vector of queries.
class Lookup {
 public:
  // `far` is null on a near tile.
  Lookup(NearLookup near, const FarTiles* far, i64 kernel, int vector)
      : near_(near), far_(far), kernel_(kernel), vector_(vector) {}

  TPP_INLINE void read_queries(Vec* phi) const {
    far_ ? far_->read_queries(kernel_, vector_, phi) : near_.read_queries(phi);
  }
  TPP_INLINE void read_keys(Vec* phi) const {
    far_ ? far_->read_keys(kernel_, vector_, phi) : near_.read_keys(phi);
  }
  TPP_INLINE void add_to_queries(const Vec* grads) const {
    far_ ? far_->add_to_queries(kernel_, vector_, grads) : near_.add_to_queries(grads);
  }
  TPP_INLINE void add_to_keys(const Vec* grads) const {
    far_ ? far_->add_to_keys(kernel_, vector_, grads) : near_.add_to_keys(grads);
  }

 private:
  const NearLookup near_;
  const FarTiles* const far_;
  const i64 kernel_;
  const int vector_;
};

// The base of the policies that read a table. Without `ByQuery`, only the key's type counts.
template <bool ByQuery>
class TablePolicy {
 public:
  static constexpr bool kUnitMass = true;
  static i64 key_width(const TableArgs&) { return 0; }
  static View<float> key_gradient(const TableArgs&) { return {}; }

  explicit TablePolicy(const TableArgs& args) : args_(args), places_(kBlockVectors), sums_(args) {
    if (!args.rough_windows.empty()) far_ = std::make_unique<FarTiles>(args);
  }

  void begin_block(const Block& block) {
    panel_end_ = 0;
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
    if (far_ && tile.first >= panel_end_) begin_panel(tile);
    is_far_ = tile.first < panel_end_;
    if (is_far_) return begin_far_tile(times, key_offsets);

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
    if (!is_far_) return;
    for (i64 kernel = first_key_kernel(); kernel < args_.kernels * args_.heads; ++kernel) {
      far_->of_keys.add_to(kernel, pieces_of(kernel), far_->of_keys.kVectors);
    }
    if (!ByQuery || tile.first + tile.rows < panel_end_) return;
    for (i64 head = 0; head < args_.heads; ++head) {
      far_->of_queries.add_to(head, pieces_of(head), tile.block.vectors * kNodes);
    }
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
  Lookup lookup(i64 kernel, i64 head, int vector) const {
    const i64 number = kernel * args_.heads + head;
    const NearLookup near(places_[vector], pieces_of(number));
    return {near, is_far_ ? far_.get() : nullptr, number, vector};
  }

 private:
  // Here and below, `kernel` counts the kernels of all heads.
  Pieces pieces_of(i64 kernel) const {
    const i64 offset = kernel * args_.head_size();
    return {args_.table + offset, sums_.at(offset)};
  }

  // Of three kernels, the first is the queries' alone.
  i64 first_key_kernel() const { return args_.kernels == 3 ? args_.heads : 0; }

  // The panel is empty if the tile is near.
  void begin_panel(const Tile& tile) {
    panel_end_ = far_->end_of_panel(tile);
    if (!ByQuery || panel_end_ == tile.first) return;
    far_->begin_panel(tile, panel_end_);
    far_->locate_queries(tile.block, query_offsets_);
    for (i64 head = 0; head < args_.heads; ++head) {
      far_->of_queries.read(head, pieces_of(head), tile.block.vectors * kNodes);
    }
  }

  void begin_far_tile(const double* times, const i32* key_offsets) {
    if (ByQuery) far_->find_key_basis(times);
    far_->locate_keys(times, key_offsets);
    for (i64 kernel = first_key_kernel(); kernel < args_.kernels * args_.heads; ++kernel) {
      far_->of_keys.read(kernel, pieces_of(kernel), far_->of_keys.kVectors);
    }
  }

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
  std::unique_ptr<FarTiles> far_;  // null where all tiles are near
  i64 panel_end_ = 0;
  bool is_far_ = false;  // of the present tile
};

}  // namespace tpp::TPP_TARGET
