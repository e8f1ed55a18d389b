// A table of phi as the tiled loops meet it: where each pair falls, and one worker's gradient.
#pragma once

#include <vector>

#include "common/threads.h"
#include "lag_table/knots.h"
#include "lag_table/lookup.h"

namespace tpp::TPP_TARGET {

// Of the type's pieces, in each kernel and head.
template <class Visit>
void each_offset(const TableArgs& a, i32 type, Visit visit) {
  for (i64 n = 0; n < a.kernels * a.heads; ++n) visit(n * a.head_size() + type * a.type_size());
}

// The gradient of the table. A type's part is set up when it is first met, since a small batch
// meets few of many types.
class TableSums {
 public:
  explicit TableSums(const TableArgs& a)
      : a_(a),
        is_met_(a.grad_table ? a.types : 0),
        sums_(a.grad_table ? a.kernels * a.kernel_size() * kCopies : 0) {}

  // Null in the forward pass.
  float* at(i64 offset) const { return a_.grad_table ? &sums_[offset * kCopies] : nullptr; }

  void meet(i32 type) {
    if (!a_.grad_table || is_met_[type]) return;
    is_met_[type] = true;
    met_.push_back(type);
    clear(type);
  }

  // Long float32 sums drift, so they move to a second level before they grow long.
  void count_pairs(i64 pairs) {
    pending_pairs_ += pairs;
    if (pending_pairs_ < 256 * a_.type_size() * static_cast<i64>(met_.size())) return;
    totals_.resize(a_.kernels * a_.kernel_size());
    for (const i32 type : met_) {
      add_sums_to(totals_.data(), type);
      clear(type);
    }
    pending_pairs_ = 0;
  }

  void add_total(i32 type) const {
    if (!is_met_[type]) return;
    add_sums_to(a_.grad_table, type);
    if (totals_.empty()) return;
    each_offset(a_, type, [&](i64 offset) {
      for (i64 n = offset; n < offset + a_.type_size(); ++n) a_.grad_table[n] += totals_[n];
    });
  }

 private:
  void clear(i32 type) const {
    each_offset(a_, type,
                [&](i64 offset) { std::fill_n(at(offset), a_.type_size() * kCopies, 0.0f); });
  }

  void add_sums_to(float* totals, i32 type) const {
    const float* sums = sums_.get();
    each_offset(a_, type, [&](i64 offset) {
      for (i64 n = offset, end = offset + a_.type_size(); n < end; n += 4) {
        Quad total = load<Quad>(totals + n);
        for (int copy = 0; copy < kCopies; ++copy)
          total += load<Quad>(sums + n * kCopies + copy * 4);
        store(totals + n, total);
      }
    });
  }

  const TableArgs& a_;
  std::vector<char> is_met_;
  std::vector<i32> met_;
  Buffer<float> sums_;
  std::vector<float> totals_;
  i64 pending_pairs_ = 0;
};

// The base of the policies that read a table. Without `ByQuery`, only the key's type counts.
template <bool ByQuery>
class TablePolicy {
 public:
  static constexpr bool kUnitMass = true;
  static i64 key_width(const TableArgs&) { return 0; }
  static View<float> key_gradient(const TableArgs&) { return {}; }

  explicit TablePolicy(const TableArgs& a) : a_(a), places_(kBlockVectors), sums_(a) {}

  void begin_block(const Block& block) {
    if (!ByQuery) return;
    const i32* types = a_.query_types.row(block.sequence) + block.first;
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      query_offsets_[i] = offset_of(types[block.sees(i) ? i : 0]);
    }
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = a_.key_times.row(block.sequence) + tile.first;
    const i32* types = a_.key_types.row(block.sequence) + tile.first;
    i32 key_offsets[kTileKeys];
    for (int j = 0; j < tile.rows; ++j) key_offsets[j] = offset_of(types[j]);

    const Knots knots(a_);
    const i32 last_window = a_.head_size() - 4 * Places::kWide;
    for (int v = 0; v < block.vectors; ++v) {
      const IVec query_offsets = ByQuery ? load<IVec>(query_offsets_ + v * kLanes) : IVec{};
      const int rows = tile.vector_rows(v);
      Places& places = places_[v];
      places.rows = rows;
      for (int j = 0; j < rows; ++j) {
        const IVec piece = knots.locate(block.lags(v, times[j]), places.fraction[j]);
        places.query[j] = piece + query_offsets;
        places.key[j] = piece + key_offsets[j];
      }
      places.find_shortcuts(last_window, ByQuery);
      if (a_.grad_table) places.find_groups();
    }
  }

  void begin_lanes(const Tile& tile, int v, const double* times, const i32* types) {
    const Knots knots(a_);
    const IVec query_offsets = ByQuery ? load<IVec>(query_offsets_ + v * kLanes) : IVec{};
    const u32 last_type = a_.types - 1;
    const i32 type_size = a_.type_size();
    Places& places = places_[v];
    places.rows = tile.rows;
    for (int j = 0; j < tile.rows; ++j, times += kLanes, types += kLanes) {
      const IVec piece = knots.locate(tile.block.lags(v, times), places.fraction[j]);
      const UVec type = load<UVec>(types);
      places.query[j] = piece + query_offsets;
      places.key[j] = piece + (IVec)(type < last_type ? type : last_type) * type_size;
    }
    places.drop_shortcuts();
  }

  void end_tile(const Tile&, Strided<float>) {}
  void end_block(const Block& block) { sums_.count_pairs(i64{block.count} * block.keys.size()); }

  template <class Policy>
  static void write_totals(const TableArgs& a, const std::vector<const Policy*>& policies,
                           const Pool& pool) {
    const i64 workers = pool.workers_for(1.0 * a.kernels * a.kernel_size() * policies.size(), 2e4);
    pool.run(workers, [&](i64 w) {
      for (i64 type = a.types * w / workers; type < a.types * (w + 1) / workers; ++type) {
        each_offset(a, type,
                    [&](i64 offset) { std::fill_n(a.grad_table + offset, a.type_size(), 0.0f); });
        for (const TablePolicy* policy : policies) policy->sums_.add_total(type);
      }
    });
  }

 protected:
  Lookup lookup(i64 kernel, i64 head, int v) const {
    const i64 offset = kernel * a_.kernel_size() + head * a_.head_size();
    return {places_[v], a_.table + offset, sums_.at(offset)};
  }

 private:
  // In floats, within one head's table.
  i32 offset_of(i32 type) {
    type = a_.within_table(type);
    sums_.meet(type);
    return type * a_.type_size();
  }

  const TableArgs& a_;
  i32 query_offsets_[kBlockQueries];
  Buffer<Places> places_;
  TableSums sums_;
};

}  // namespace tpp::TPP_TARGET
