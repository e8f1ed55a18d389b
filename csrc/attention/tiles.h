// The geometry of a tile, and the moves between tensors and tiles.
//
// A tile is [keys][queries] with the queries along the vector lanes. Softmax then needs no
// horizontal sum, and keys and values are read where they lie. A block of queries is cut into
// strips, and each strip stops at the last key that it sees, so masked parts cost no work.
#pragma once

#include "attention/args.h"
#include "attention/product.h"

namespace tpp::TPP_TARGET {

constexpr int kBlockQueries = 64;
constexpr int kTileKeys = 48;
constexpr int kBlockVectors = kBlockQueries / kLanes;
constexpr int kStripVectors = 2;
constexpr int kStripQueries = kStripVectors * kLanes;
// The spare cache line stops the rows of a strip from falling into the same few cache sets.
constexpr int kStride = kBlockQueries + 16;

// Up to kBlockQueries consecutive queries of one sequence.
struct Block {
  i64 sequence, first;
  int count;    // queries in the tensor
  int vectors;  // vectors up to the last query that sees a key
  i64 keys;     // keys that some query sees
  i64 vector_keys[kBlockVectors];
  alignas(128) double times[kBlockQueries];
  alignas(64) i32 visible[kBlockQueries];

  Block(const AttentionArgs& a, i64 b, i64 index)
      : sequence(b),
        first(index * kBlockQueries),
        count(std::min<i64>(kBlockQueries, a.queries - first)),
        vectors(0),
        keys(0) {
    for (int v = 0; v < kBlockVectors; ++v) {
      vector_keys[v] = 0;
      if (v * kLanes >= count) continue;
      for (int i = v * kLanes; i < (v + 1) * kLanes; ++i) {
        visible[i] = i < count ? clamp(a.visible.row(b)[first + i], 0, a.keys) : 0;
        times[i] = visible[i] ? a.query_times.row(b)[first + i] : 0.0;
        vector_keys[v] = std::max<i64>(vector_keys[v], visible[i]);
      }
      if (vector_keys[v]) vectors = v + 1;
      keys = std::max(keys, vector_keys[v]);
    }
  }

  IVec visible_to(int v) const { return load<IVec>(visible + v * kLanes); }

  // Subtracts in double precision, so the origin of time does not matter.
  Vec lags(int v, double key_time) const {
    return __builtin_convertvector(*reinterpret_cast<const DVec*>(times + v * kLanes) - key_time,
                                   Vec);
  }
};

// Up to kTileKeys consecutive keys against a block.
struct Tile {
  const Block& block;
  i64 first;
  int rows;

  Tile(const Block& block, i64 first) : block(block), first(first), rows(rows_until(block.keys)) {}

  int rows_until(i64 key) const { return clamp(key - first, 0, kTileKeys); }
  int vector_rows(int v) const { return rows_until(block.vector_keys[v]); }
  // Of the strip that holds vector v.
  int strip_rows(int v) const {
    const i64* keys = block.vector_keys + v / kStripVectors * kStripVectors;
    return rows_until(*std::max_element(keys, keys + kStripVectors));
  }

  // tile[j][i] = sum_d keys[j][d] columns[d][i]
  void fill(float* tile, const float* keys, i64 key_stride, const float* columns, i64 dim) const {
    each_strip([&](int lane, int vectors, int count) {
      multiply<0, 1>(
          {keys, key_stride, 1, columns + lane, kStride, tile + lane, kStride, dim, false}, count,
          vectors);
    });
  }

  // columns[d][i] += sum_j keys[j][d] tile[j][i]. The first tile of a block overwrites instead.
  void sum_over_keys(float* columns, const float* keys, i64 key_stride, const float* tile,
                     i64 dim) const {
    each_strip([&](int lane, int vectors, int count) {
      multiply<1, 0>(
          {keys, 1, key_stride, tile + lane, kStride, columns + lane, kStride, count, first > 0},
          dim, vectors);
    });
  }

  // keys[j][d] += sum_i tile[j][i] queries[i][d], both with rows of `width` floats.
  // Rows of the tile from strip_rows on must be zero in every strip after the first that has them.
  void sum_over_queries(float* keys, const float* tile, const float* queries, i64 width) const {
    const int end = std::min(block.count, block.vectors * kLanes);
    int done = 0;
    each_strip([&](int lane, int, int count) {
      if (count <= done) return;
      multiply<kStride, 1>({tile + done * kStride + lane, kStride, 1, queries + lane * width, width,
                            keys + done * width, width, end - lane, true},
                           count - done, width / kLanes);
      done = count;
    });
  }

 private:
  template <class Body>
  void each_strip(Body body) const {
    // Strips of one height go together, as wider products use the registers better.
    for (int v = 0, end; v < block.vectors; v = end) {
      const int count = strip_rows(v);
      for (end = v + kStripVectors; end < block.vectors && strip_rows(end) == count;)
        end += kStripVectors;
      if (count) body(v * kLanes, std::min(end, block.vectors) - v, count);
    }
  }
};

inline i64 padded(i64 dim) { return ceil_div(dim, kLanes) * kLanes; }

// columns[d][i] = factor * tensor[b, h, i, d]. Queries that see nothing read `zeros` instead,
// since padding may hold NaN.
template <class T>
void pack_columns(float* columns, const View<T>& tensor, const Block& block, i64 head, i64 dim,
                  float factor, const float* zeros) {
  for (int lane = 0; lane < block.vectors * kLanes; lane += kLanes) {
    const float* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      rows[l] = block.visible[lane + l] ? tensor.row(block.sequence, head, block.first + lane + l)
                                        : zeros;
    }
    i64 d = 0;
    for (; d + 4 <= dim; d += 4) {
      Vec x[4];
      gather_quads([&](int l) TPP_LAMBDA { return rows[l] + d; }, x);
      TPP_UNROLL
      for (int c = 0; c < 4; ++c) store(columns + (d + c) * kStride + lane, x[c] * factor);
    }
    for (; d < dim; ++d) {
      for (int l = 0; l < kLanes; ++l) columns[d * kStride + lane + l] = rows[l][d] * factor;
    }
  }
}

// tensor[b, h, i, d] = factors[i] * columns[d][i], and 0 for queries that see nothing.
// `spare` takes the lanes that have no row.
inline void unpack_columns(const View<float>& tensor, const float* columns, const Block& block,
                           i64 head, i64 dim, const Vec* factors, float* spare) {
  for (int v = 0; v < block.vectors; ++v) {
    const int lane = v * kLanes;
    float* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      rows[l] = block.visible[lane + l] ? tensor.row(block.sequence, head, block.first + lane + l)
                                        : spare;
    }
    const Vec factor = factors[v];
    i64 d = 0;
    for (; d + 4 <= dim; d += 4) {
      Vec x[4];
      TPP_UNROLL
      for (int c = 0; c < 4; ++c) x[c] = load(columns + (d + c) * kStride + lane) * factor;
      scatter_quads(x, [&](int l, Quad quad) TPP_LAMBDA { store(rows[l] + d, quad); });
    }
    for (; d < dim; ++d) {
      for (int l = 0; l < kLanes; ++l) rows[l][d] = columns[d * kStride + lane + l] * factor[l];
    }
  }
  for (int i = 0; i < block.count; ++i) {
    if (!block.visible[i])
      std::fill_n(tensor.row(block.sequence, head, block.first + i), dim, 0.0f);
  }
}

// A short row copy; a call to memcpy would cost more than the copy.
TPP_INLINE void copy_row(float* to, const float* from, i64 count, float factor = 1.0f) {
  i64 d = 0;
  for (; d + kLanes <= count; d += kLanes) store(to + d, load(from + d) * factor);
  for (; d < count; ++d) to[d] = from[d] * factor;
}

}  // namespace tpp::TPP_TARGET
