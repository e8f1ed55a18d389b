// GSM attention as a policy of the tiled loop. Once per tile, for all heads,
//
//   g = sum_m (c_i c_j + s_i s_j) r exp(-(lag r)^2),      r = 1 / sqrt(w_i + w_j).
//
// As a bias: s = x + g. As a product, g is split into mantissa and exponent, and s = x + exponent,
// w = mantissa, u = |mantissa|. The running maximum then follows |g| e^x, and not e^x alone, so a
// row whose weight lies on pairs with low scores does not underflow.
#pragma once

#include "attention/tiles.h"
#include "common/threads.h"
#include "common/vector_math.h"
#include "gsm_attention/args.h"

namespace tpp::TPP_TARGET {

template <bool Bias>
class GsmPolicy {
  static constexpr float kVanished = 0x1p-90f;  // VANISHED in reference.py
  static constexpr int kCells = kBlockVectors * kTileKeys;

  // g for one key and a vector of queries.
  struct Cell {
    Vec shift;     // added to the score
    Vec mantissa;  // only as a product
  };
  // What the backward pass keeps of one component.
  struct Factors {
    Vec envelope;  // r exp(-(lag r)^2)
    Vec inverse;   // r^2
  };

 public:
  using Args = GsmArgs;
  static constexpr bool kSoftmax = true;
  static constexpr bool kUnitMass = Bias;
  static i64 key_width(const Args& args) { return 3 * args.components; }
  static View<float> key_gradient(const Args& args) { return args.grad_key_features; }

  struct Column {
    const Cell* cells;
    Vec* grads;

    TPP_INLINE Terms terms(int j, Vec x) const {
      if (Bias) return {x + cells[j].shift, splat(1), splat(1)};
      return {x + cells[j].shift, cells[j].mantissa, abs(cells[j].mantissa)};
    }
    // In product mode this sums the gradient of log|g|, which stays small however small g is.
    TPP_INLINE Vec backward(int j, Vec, Vec ds, Vec) const {
      grads[j] += ds;
      return ds;
    }
    void finish() const {}
  };

  explicit GsmPolicy(const Args& args)
      : args_(args),
        width_(3 * args.components),
        cells_(kCells),
        squares_(kCells),
        kernel_(kCells),
        grads_(kCells),
        queries_(kBlockVectors * width_),
        query_sums_(kBlockVectors * width_),
        factors_(args.grad_q ? kCells * args.components : 0) {}

  void begin_block(const Block& block) {
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      const i64 query = block.sees(i) ? block.first + i : 0;
      const float* from = args_.query_features.row(block.sequence, query);
      for (i64 f = 0; f < width_; ++f) {
        queries_[i / kLanes * width_ + f][i % kLanes] = block.sees(i) ? from[f] : 1;
      }
    }
    std::fill_n(query_sums_.get(), block.vectors * width_, Vec{});
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = args_.key_times.row(block.sequence) + tile.first;
    const float* features = key_features(tile, 0);
    const i64 key_stride = args_.key_features.stride[1];
    for (int vector = 0; vector < block.vectors; ++vector) {
      const auto lag = [&](int j) TPP_LAMBDA { return block.lags(vector, times[j]); };
      const auto feature = [=](int j, i64 f) TPP_LAMBDA {
        const float* of_key = features + j * key_stride;
        return splat(of_key[f]);
      };
      fill_cells(vector, tile.vector_rows(vector), lag, feature);
    }
  }

  void begin_lanes(const Tile& tile, int vector, const double* times, const i32* features) {
    const i64 width = width_;
    const auto lag = [&](int j) TPP_LAMBDA { return tile.block.lags(vector, times + j * kLanes); };
    const auto feature = [=](int j, i64 f) TPP_LAMBDA {
      const i64 vectors_before = j * width + f;
      return load(features + vectors_before * kLanes);
    };
    fill_cells(vector, tile.rows, lag, feature);
  }

  Column column(i64, int vector) const {
    return {&cells_[vector * kTileKeys], &grads_[vector * kTileKeys]};
  }

  void end_tile(const Tile& tile, Strided<float> key_sums) {
    const int vectors = tile.block.vectors;
    // As a product, from the gradient of log|g| to that of g.
    for (int vector = 0; !Bias && vector < vectors; ++vector) {
      for (int j = vector * kTileKeys, end = j + tile.vector_rows(vector); j < end; ++j) {
        grads_[j] = keep(cells_[j].mantissa != 0, grads_[j] / kernel_[j]);
      }
    }
    for (i64 m = 0; m < args_.components; ++m) {
      Vec by_key[kTileKeys][3];
      for (int j = 0; j < tile.rows; ++j) by_key[j][0] = by_key[j][1] = by_key[j][2] = Vec{};
      for (int vector = 0; vector < vectors; ++vector) differentiate(tile, vector, m, by_key);
      for (int j = 0; j < tile.rows; ++j) {
        const Quad sums = sum_each({by_key[j][0], by_key[j][1], by_key[j][2], Vec{}});
        for (int f = 0; f < 3; ++f) key_sums.row(j)[3 * m + f] += sums[f];
      }
    }
  }

  void end_block(const Block& block) {
    for (int i = 0; i < block.used(); ++i) {
      float* to = args_.grad_query_features.row(block.sequence, block.first + i);
      for (i64 f = 0; f < width_; ++f) to[f] = query_sums_[i / kLanes * width_ + f][i % kLanes];
    }
  }

  static void write_totals(const Args&, const std::vector<const GsmPolicy*>&, const Pool&) {}

 private:
  const float* key_features(const Tile& tile, i64 m) const {
    return args_.key_features.row(tile.block.sequence, tile.first) + 3 * m;
  }

  // lag(j) is that of key j, and feature(j, f) is its f-th feature.
  template <class Lag, class Feature>
  TPP_INLINE void fill_cells(int vector, int rows, Lag lag, Feature feature) {
    const int first_cell = vector * kTileKeys;
    for (int j = 0; j < rows; ++j) {
      squares_[first_cell + j] = min(lag(j) * lag(j), splat(1e37f)) * -kLog2E;
      grads_[first_cell + j] = Vec{};
      kernel_[first_cell + j] = Vec{};
    }
    for (i64 m = 0; m < args_.components; ++m) {
      if (args_.grad_q) {
        add_component<true>(vector, rows, m, feature);
      } else {
        add_component<false>(vector, rows, m, feature);
      }
    }
    for (int j = first_cell; j < first_cell + rows; ++j) {
      if constexpr (Bias) {
        cells_[j].shift = kernel_[j] * kLog2E;
      } else {
        const IVec bits = (IVec)kernel_[j];
        const Vec mantissa = (Vec)((bits & ~0x7f800000) | 0x3f800000);
        const Vec exponent = to_float((bits >> 23 & 255) - 127);
        cells_[j] = {exponent, keep(abs(kernel_[j]) >= kVanished, mantissa)};
      }
    }
  }

  // Adds component m to g.
  template <bool KeepFactors, class Feature>
  TPP_INLINE void add_component(int vector, int rows, i64 m, Feature feature) {
    const Vec* query = &queries_[vector * width_ + 3 * m];
    const Vec c = query[0];
    const Vec s = query[1];
    const Vec w = query[2];
    const Vec* squares = &squares_[vector * kTileKeys];
    Vec* kernel = &kernel_[vector * kTileKeys];
    Factors* factors = KeepFactors ? &factors_[m * kCells + vector * kTileKeys] : nullptr;
    for (int j = 0; j < rows; ++j) {
      const Vec r = rsqrt(w + feature(j, 3 * m + 2));
      const Vec inverse = r * r;
      const Vec envelope = r * exp2(squares[j] * inverse);
      kernel[j] += (c * feature(j, 3 * m) + s * feature(j, 3 * m + 1)) * envelope;
      if (KeepFactors) factors[j] = {envelope, inverse};
    }
  }

  // Adds the gradients of c, s and w in component m to the sums of the queries and of the keys.
  void differentiate(const Tile& tile, int vector, i64 m, Vec (&by_key)[kTileKeys][3]) {
    const Vec c = queries_[vector * width_ + 3 * m];
    const Vec s = queries_[vector * width_ + 3 * m + 1];
    const float* key = key_features(tile, m);
    const i64 key_stride = args_.key_features.stride[1];
    const Vec* squares = &squares_[vector * kTileKeys];
    const Vec* grads = &grads_[vector * kTileKeys];
    const Factors* factors = &factors_[m * kCells + vector * kTileKeys];
    Vec dc{};
    Vec ds{};
    Vec dw{};
    for (int j = 0, rows = tile.vector_rows(vector); j < rows; ++j, key += key_stride) {
      const Vec grad_wave = grads[j] * factors[j].envelope;
      const Vec inverse = factors[j].inverse;
      const Vec grad_w = grad_wave * (c * key[0] + s * key[1]) *
                         (max(squares[j] * inverse, splat(-128)) * -kLn2 - 0.5f) * inverse;
      dc += grad_wave * key[0];
      ds += grad_wave * key[1];
      dw += grad_w;
      by_key[j][0] += grad_wave * c;
      by_key[j][1] += grad_wave * s;
      by_key[j][2] += grad_w;
    }
    Vec* sums = &query_sums_[vector * width_ + 3 * m];
    sums[0] += dc;
    sums[1] += ds;
    sums[2] += dw;
  }

  const Args& args_;
  i64 width_;
  Buffer<Cell> cells_;
  Buffer<Vec> squares_;  // -lag^2 log2(e)
  Buffer<Vec> kernel_;   // g
  Buffer<Vec> grads_;
  Buffer<Vec> queries_;     // [vectors, 3 M]: the block's features
  Buffer<Vec> query_sums_;  // and their gradients
  Buffer<Factors> factors_;
};

}  // namespace tpp::TPP_TARGET
