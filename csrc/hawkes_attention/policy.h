// Hawkes attention as a policy of the tiled loop: s = x phi_q phi_k, w = phi_v, u = 1.
#pragma once

#include <vector>

#include "hawkes_attention/grid.h"
#include "hawkes_attention/lookup.h"

namespace tpp::TPP_TARGET {

// With ThreeKernels false, one table serves query and key, and phi_v = phi_k.
template <bool ThreeKernels>
class HawkesPolicy {
 public:
  using Args = HawkesArgs;
  static constexpr bool kUnitMass = true;
  static i64 key_width(const Args&) { return 0; }
  static View<float> key_gradient(const Args&) { return {}; }

  struct Terms {
    Vec score, weight;
    static constexpr Vec mass{};
  };

  // Each array holds phi until `backward`, and phi's gradient after it.
  class Column {
   public:
    TPP_INLINE Column(const Places& places, const float* table, float* sums, i64 kernel_size)
        : places_(places), table_(table), sums_(sums), kernel_size_(kernel_size) {
      kernel(0).read_queries(query_);
      kernel(ThreeKernels).read_keys(key_);
      if (ThreeKernels) kernel(2).read_keys(value_);
    }

    TPP_INLINE Terms terms(int j, Vec x) const {
      return {x * query_[j] * key_[j], ThreeKernels ? value_[j] : key_[j]};
    }

    TPP_INLINE Vec backward(int j, Vec x, Vec ds, Vec dw) {
      const Vec query = query_[j], key = key_[j], d_product = ds * x * kLn2;
      query_[j] = d_product * key;
      key_[j] = ThreeKernels ? d_product * query : d_product * query + dw;
      if (ThreeKernels) value_[j] = dw;
      return ds * query * key;
    }

    TPP_INLINE void finish() const {
      if (!sums_) return;
      kernel(0).add_to_queries(query_);
      kernel(ThreeKernels).add_to_keys(key_);
      if (ThreeKernels) kernel(2).add_to_keys(value_);
    }

   private:
    TPP_INLINE Lookup kernel(int n) const {
      return {places_, table_ + n * kernel_size_,
              sums_ ? sums_ + n * kernel_size_ * kCopies : nullptr};
    }

    const Places& places_;
    const float* table_;
    float* sums_;
    i64 kernel_size_;
    Vec query_[kTileKeys], key_[kTileKeys], value_[ThreeKernels ? kTileKeys : 1];
  };

  explicit HawkesPolicy(const Args& a)
      : a_(a),
        head_size_(a.types * a.pieces * 4),
        size_(a.grad_table ? a.kernels * a.heads * head_size_ : 0),
        places_(kBlockVectors),
        sums_(size_ * kCopies) {
    std::fill_n(sums_.get(), size_ * kCopies, 0.0f);
  }

  void begin_block(const Block& block) {
    const i32* types = a_.query_types.row(block.sequence) + block.first;
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      query_offsets_[i] = block.visible[i] ? type_offset(a_, types[i]) : 0;
    }
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = a_.key_times.row(block.sequence) + tile.first;
    const i32* types = a_.key_types.row(block.sequence) + tile.first;
    i32 key_offsets[kTileKeys];
    for (int j = 0; j < tile.rows; ++j) key_offsets[j] = type_offset(a_, types[j]);

    const Grid grid(a_);
    for (int v = 0; v < block.vectors; ++v) {
      const IVec query_offsets = load<IVec>(query_offsets_ + v * kLanes);
      Places& places = places_[v];
      for (int j = 0, rows = places.rows = tile.vector_rows(v); j < rows; ++j) {
        const IVec piece = grid.locate(block.lags(v, times[j]), places.fraction[j]);
        places.query[j] = piece + query_offsets, places.key[j] = piece + key_offsets[j];
      }
      places.find_shortcuts(head_size_ - 4 * Places::kWide);
    }
  }

  Column column(i64 head, int v) const {
    return Column(places_[v], a_.table.data + head * head_size_,
                  size_ ? &sums_[head * head_size_ * kCopies] : nullptr, a_.heads * head_size_);
  }

  void end_tile(const Tile&, float*) {}

  // Long float32 sums drift, so they move to a second level before they grow long.
  void end_block(const Block& block) {
    pending_pairs_ += block.count * block.keys;
    if (pending_pairs_ < 256 * head_size_) return;
    totals_.resize(size_);
    drain_into(totals_.data());
    std::fill_n(sums_.get(), size_ * kCopies, 0.0f);
    pending_pairs_ = 0;
  }

  void add_totals() {
    drain_into(a_.grad_table.data);
    for (std::size_t n = 0; n < totals_.size(); ++n) a_.grad_table.data[n] += totals_[n];
  }

 private:
  void drain_into(float* totals) const {
    for (i64 n = 0; n < size_; n += 4) {
      Quad total = load<Quad>(totals + n);
      for (int copy = 0; copy < kCopies; ++copy)
        total += load<Quad>(&sums_[n * kCopies + copy * 4]);
      store(totals + n, total);
    }
  }

  const Args& a_;
  i64 head_size_, size_, pending_pairs_ = 0;
  i32 query_offsets_[kBlockQueries];
  Buffer<Places> places_;
  Buffer<float> sums_;
  std::vector<float> totals_;
};

}  // namespace tpp::TPP_TARGET
