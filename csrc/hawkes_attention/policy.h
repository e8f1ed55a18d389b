// Hawkes attention as a policy of the tiled loop: s = x phi_q phi_k, w = phi_v, u = 1.
// Each phi is a cubic piece, found from the float bits of 1 + |lag| / unit.
#pragma once

#include <vector>

#include "attention/tiles.h"
#include "hawkes_attention/args.h"

namespace tpp::TPP_TARGET {

// With ThreeKernels false, one table serves query and key, and phi_v = phi_k.
template <bool ThreeKernels>
class HawkesPolicy {
  // Neighbouring lanes often add to the same piece. Separate copies of the table's gradient
  // save each from waiting for the other's store.
  static constexpr int kCopies = 2;

  // Where the pairs of one key and one vector of queries fall in a head's table.
  struct Place {
    IVec query, key;  // offsets in floats
    Vec fraction;
  };

 public:
  using Args = HawkesArgs;
  static constexpr bool kUnitMass = true;
  static i64 key_width(const Args&) { return 0; }
  static View<float> key_gradient(const Args&) { return {}; }

  struct Terms {
    Vec score, weight, query, key;
    static constexpr Vec mass{};
  };

  class Column {
   public:
    Column(const Place* places, const float* table, float* sums, i64 kernel_size)
        : places_(places), table_(table), sums_(sums), kernel_size_(kernel_size) {}

    TPP_INLINE Terms terms(int j, Vec x) const {
      const Place& at = places_[j];
      const Vec query = look_up(0, at.query, at.fraction);
      const Vec key = look_up(ThreeKernels ? 1 : 0, at.key, at.fraction);
      return {x * query * key, ThreeKernels ? look_up(2, at.key, at.fraction) : key, query, key};
    }

    TPP_INLINE Vec backward(int j, Vec x, const Terms& t, Vec ds, Vec dw, Vec) {
      const Vec d_product = ds * x * kLn2;
      grads_[0][j] = d_product * t.key;
      grads_[1][j] = ThreeKernels ? d_product * t.query : d_product * t.query + dw;
      if (ThreeKernels) grads_[2][j] = dw;
      return ds * t.query * t.key;
    }

    TPP_INLINE void finish(int rows) const {
      if (!sums_) return;
      for (int j = 0; j < rows; ++j) {
        const Place& at = places_[j];
        add(0, at.query, at.fraction, grads_[0][j]);
        add(ThreeKernels ? 1 : 0, at.key, at.fraction, grads_[1][j]);
        if (ThreeKernels) add(2, at.key, at.fraction, grads_[2][j]);
      }
    }

   private:
    // Offsets are read one by one from memory, which is cheaper than taking a register apart.
    TPP_INLINE static u32 lane(const IVec& offsets, int l) {
      return reinterpret_cast<const volatile i32*>(&offsets)[l];
    }

    TPP_INLINE Vec look_up(int kernel, const IVec& offsets, Vec f) const {
      const float* table = table_ + kernel * kernel_size_;
      Vec c[4];
      gather_quads([&](int l) TPP_LAMBDA { return table + lane(offsets, l); }, c);
      return ((c[3] * f + c[2]) * f + c[1]) * f + c[0];
    }

    TPP_INLINE void add(int kernel, const IVec& offsets, Vec f, Vec grad) const {
      float* sums = sums_ + kernel * kernel_size_ * kCopies;
      Vec powers[4] = {grad, grad * f, grad * (f * f), grad * f * (f * f)};
      scatter_quads(powers, [&](int l, Quad quad) TPP_LAMBDA {
        float* piece = sums + i64{lane(offsets, l)} * kCopies + l % kCopies * 4;
        store(piece, load<Quad>(piece) + quad);
      });
    }

    const Place* places_;
    const float* table_;
    float* sums_;
    i64 kernel_size_;
    Vec grads_[3][kTileKeys];
  };

  explicit HawkesPolicy(const Args& a)
      : a_(a),
        head_size_(a.types * a.pieces * 4),
        size_(a.grad_table ? a.kernels * a.heads * head_size_ : 0),
        places_(kBlockVectors * kTileKeys),
        sums_(size_ * kCopies) {
    std::fill_n(sums_.get(), size_ * kCopies, 0.0f);
  }

  void begin_block(const Block& block) {
    const i32* types = a_.query_types.row(block.sequence) + block.first;
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      query_offsets_[i] = block.visible[i] ? type_offset(types[i]) : 0;
    }
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = a_.key_times.row(block.sequence) + tile.first;
    const i32* types = a_.key_types.row(block.sequence) + tile.first;
    i32 key_offsets[kTileKeys];
    for (int j = 0; j < tile.rows; ++j) key_offsets[j] = type_offset(types[j]);

    const int shift = 23 - a_.octave_bits;
    const i32 side = a_.is_signed ? a_.pieces / 2 : a_.pieces, negative = a_.is_signed ? side : 0;
    const float per_unit = 1 / a_.unit, per_piece = 1.0f / (1 << shift);
    // The last float inside the table. Masked pairs and NaN land there, so no read is out of
    // bounds.
    const Vec top = (Vec)(IVec{} + (0x3f800000 + (side << shift) - 1));
    for (int v = 0; v < block.vectors; ++v) {
      const IVec query_offsets = load<IVec>(query_offsets_ + v * kLanes);
      Place* places = &places_[v * kTileKeys];
      for (int j = 0, rows = tile.vector_rows(v); j < rows; ++j) {
        const Vec lag = block.lags(v, times[j]);
        const IVec bits = (IVec)min(abs(lag) * per_unit + 1.0f, top) - 0x3f800000;
        const IVec piece = ((bits >> shift) + ((lag < 0) & negative)) << 2;
        places[j] = {piece + query_offsets, piece + key_offsets[j],
                     to_float(bits & ((1 << shift) - 1)) * per_piece};
      }
    }
  }

  Column column(i64 head, int v) const {
    return Column(&places_[v * kTileKeys], a_.table.data + head * head_size_,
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
  i32 type_offset(i32 type) const { return clamp(type, 0, a_.types - 1) * a_.pieces * 4; }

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
  Buffer<Place> places_;
  Buffer<float> sums_;
  std::vector<float> totals_;
};

}  // namespace tpp::TPP_TARGET
