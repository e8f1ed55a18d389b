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

  struct Cell {
    Vec shift, mantissa;
  };
  // What the backward pass keeps of one component.
  struct Factors {
    Vec envelope, inverse;  // r exp(-(lag r)^2) and r^2
  };

 public:
  using Args = GsmArgs;
  static constexpr bool kSoftmax = true;
  static constexpr bool kUnitMass = Bias;
  static i64 key_width(const Args& a) { return 3 * a.components; }
  static View<float> key_gradient(const Args& a) { return a.grad_key_features; }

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

  explicit GsmPolicy(const Args& a)
      : a_(a),
        width_(3 * a.components),
        cells_(kCells),
        squares_(kCells),
        kernel_(kCells),
        grads_(kCells),
        queries_(kBlockVectors * width_),
        query_sums_(kBlockVectors * width_),
        factors_(a.grad_q ? kCells * a.components : 0) {}

  void begin_block(const Block& block) {
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      const float* from =
          a_.query_features.row(block.sequence, block.sees(i) ? block.first + i : 0);
      for (i64 f = 0; f < width_; ++f)
        queries_[i / kLanes * width_ + f][i % kLanes] = block.sees(i) ? from[f] : 1;
    }
    std::fill_n(query_sums_.get(), block.vectors * width_, Vec{});
  }

  void begin_tile(const Tile& tile) {
    const Block& block = tile.block;
    const double* times = a_.key_times.row(block.sequence) + tile.first;
    const float* features = keys(tile, 0);
    const i64 step = a_.key_features.stride[1];
    for (int v = 0; v < block.vectors; ++v) {
      fill_cells(
          v, tile.vector_rows(v), [&](int j) TPP_LAMBDA { return block.lags(v, times[j]); },
          [=](int j, i64 f) TPP_LAMBDA { return splat(features[j * step + f]); });
    }
  }

  void begin_lanes(const Tile& tile, int v, const double* times, const i32* features) {
    const i64 width = width_;
    fill_cells(
        v, tile.rows, [&](int j) TPP_LAMBDA { return tile.block.lags(v, times + j * kLanes); },
        [=](int j, i64 f) TPP_LAMBDA { return load(features + (j * width + f) * kLanes); });
  }

  Column column(i64, int v) const { return {&cells_[v * kTileKeys], &grads_[v * kTileKeys]}; }

  void end_tile(const Tile& tile, Strided<float> key_sums) {
    const int vectors = tile.block.vectors;
    for (int v = 0; !Bias && v < vectors; ++v) {
      for (int j = v * kTileKeys, end = j + tile.vector_rows(v); j < end; ++j) {
        grads_[j] = keep(cells_[j].mantissa != 0, grads_[j] / kernel_[j]);
      }
    }
    for (i64 m = 0; m < a_.components; ++m) {
      Vec by_key[kTileKeys][3];
      for (int j = 0; j < tile.rows; ++j) by_key[j][0] = by_key[j][1] = by_key[j][2] = Vec{};
      for (int v = 0; v < vectors; ++v) differentiate(tile, v, m, by_key);
      for (int j = 0; j < tile.rows; ++j) {
        const Quad sums = sum_each({by_key[j][0], by_key[j][1], by_key[j][2], Vec{}});
        for (int f = 0; f < 3; ++f) key_sums.row(j)[3 * m + f] += sums[f];
      }
    }
  }

  void end_block(const Block& block) {
    for (int i = 0; i < block.used(); ++i) {
      float* to = a_.grad_query_features.row(block.sequence, block.first + i);
      for (i64 f = 0; f < width_; ++f) to[f] = query_sums_[i / kLanes * width_ + f][i % kLanes];
    }
  }

  static void write_totals(const Args&, const std::vector<const GsmPolicy*>&, const Pool&) {}

 private:
  const float* keys(const Tile& tile, i64 m) const {
    return a_.key_features.row(tile.block.sequence, tile.first) + 3 * m;
  }

  // lag(j) is that of key j, and feature(j, f) is its f-th feature.
  template <class Lag, class Feature>
  TPP_INLINE void fill_cells(int v, int rows, Lag lag, Feature feature) {
    const int at = v * kTileKeys;
    for (int j = 0; j < rows; ++j) {
      squares_[at + j] = min(lag(j) * lag(j), splat(1e37f)) * -kLog2E;
      kernel_[at + j] = grads_[at + j] = Vec{};
    }
    for (i64 m = 0; m < a_.components; ++m) {
      a_.grad_q ? add<true>(v, rows, m, feature) : add<false>(v, rows, m, feature);
    }
    for (int j = at; j < at + rows; ++j) {
      if constexpr (Bias) {
        cells_[j].shift = kernel_[j] * kLog2E;
      } else {
        const IVec bits = (IVec)kernel_[j];
        const Vec mantissa = (Vec)((bits & ~0x7f800000) | 0x3f800000);
        cells_[j] = {to_float((bits >> 23 & 255) - 127),
                     keep(abs(kernel_[j]) >= kVanished, mantissa)};
      }
    }
  }

  template <bool Keep, class Feature>
  TPP_INLINE void add(int v, int rows, i64 m, Feature feature) {
    const Vec* query = &queries_[v * width_ + 3 * m];
    const Vec c = query[0], s = query[1], w = query[2];
    const Vec* squares = &squares_[v * kTileKeys];
    Vec* kernel = &kernel_[v * kTileKeys];
    Factors* factors = Keep ? &factors_[m * kCells + v * kTileKeys] : nullptr;
    for (int j = 0; j < rows; ++j) {
      const Vec r = rsqrt(w + feature(j, 3 * m + 2)), inverse = r * r;
      const Vec envelope = r * exp2(squares[j] * inverse);
      kernel[j] += (c * feature(j, 3 * m) + s * feature(j, 3 * m + 1)) * envelope;
      if (Keep) factors[j] = {envelope, inverse};
    }
  }

  void differentiate(const Tile& tile, int v, i64 m, Vec (&by_key)[kTileKeys][3]) {
    const Vec c = queries_[v * width_ + 3 * m], s = queries_[v * width_ + 3 * m + 1];
    const float* key = keys(tile, m);
    const i64 step = a_.key_features.stride[1];
    const Vec *squares = &squares_[v * kTileKeys], *grads = &grads_[v * kTileKeys];
    const Factors* factors = &factors_[m * kCells + v * kTileKeys];
    Vec dc{}, ds{}, dw{};
    for (int j = 0, rows = tile.vector_rows(v); j < rows; ++j, key += step) {
      const Vec d = grads[j] * factors[j].envelope, inverse = factors[j].inverse;
      const Vec width = d * (c * key[0] + s * key[1]) *
                        (max(squares[j] * inverse, splat(-128)) * -kLn2 - 0.5f) * inverse;
      dc += d * key[0], ds += d * key[1], dw += width;
      by_key[j][0] += d * c, by_key[j][1] += d * s, by_key[j][2] += width;
    }
    Vec* sums = &query_sums_[v * width_ + 3 * m];
    sums[0] += dc, sums[1] += ds, sums[2] += dw;
  }

  const Args& a_;
  i64 width_;
  Buffer<Cell> cells_;
  Buffer<Vec> squares_;  // -lag^2 log2(e)
  Buffer<Vec> kernel_, grads_, queries_, query_sums_;
  Buffer<Factors> factors_;
};

}  // namespace tpp::TPP_TARGET
