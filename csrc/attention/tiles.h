// The geometry of a tile, and the moves between tensors and tiles.
//
// A tile is [keys][queries] with the queries along the vector lanes. Softmax then needs no
// horizontal sum, and keys and values are read in place. A block of queries starts at the first key
// that it sees. It is cut into strips, and each stops at its last key, so masks save work.
#pragma once

#include "attention/args.h"
#include "common/matrix.h"
#include "product/product.h"

namespace tpp::TPP_TARGET {

constexpr int kBlockQueries = 64;
constexpr int kTileKeys = 48;
constexpr int kBlockVectors = kBlockQueries / kLanes;
constexpr int kStripVectors = 2;
// The spare cache line stops the rows of a strip from falling into the same few cache sets.
static_assert(kTileStride == kBlockQueries + 16);

// What a policy makes of a vector of pairs; see forward.h.
struct Terms {
  Vec score;
  Vec weight;
  Vec mass;
};

// Which queries of a vector see a key.
class Visibility {
 public:
  // A key is in range if key - first is below the range's size as an unsigned number. Flipping the
  // top bit of both lets a signed comparison tell, which every instruction set has.
  Visibility(IVec first, IVec end, i32 first_key)
      : place_((UVec)(first_key - first) ^ kTopBit), size_((IVec)((UVec)(end - first) ^ kTopBit)) {}

  // The mask of the j-th key from `first_key`.
  TPP_INLINE IVec of(int j) const { return (IVec)(place_ + static_cast<u32>(j)) < size_; }

 private:
  static constexpr u32 kTopBit = 1u << 31;
  UVec place_;
  IVec size_;
};

// The same on an inner tile. A query that sees no key at all has no effect, whatever its weights.
struct FullVisibility {
  TPP_INLINE IVec of(int) const { return ~IVec{}; }
};

// Up to kBlockQueries consecutive queries of one row.
struct Block {
  i64 sequence;
  i64 first;                            // its first query
  int count;                            // queries in the tensor
  int vectors = 0;                      // vectors up to the last query that sees a key
  int blind = 0;                        // queries in the tensor that see no key
  Range keys;                           // that some query sees
  Range inner{0, INT32_MAX};            // that all see who see any; `end` may be below `first`
  i64 vector_ends[kBlockVectors] = {};  // where the keys of each vector end

  // For each query: its time, and its range of keys.
  alignas(128) double times[kBlockQueries];
  alignas(64) i32 first_keys[kBlockQueries];
  alignas(64) i32 ends[kBlockQueries];

  Block(const AttentionArgs& args, i64 sequence, i64 index)
      : Block(args, sequence, index, [&](i64 query) { return args.range(sequence, query); }) {}

  template <class RangeOf>
  Block(const AttentionArgs& args, i64 sequence, i64 index, RangeOf range_of)
      : sequence(sequence),
        first(index * kBlockQueries),
        count(std::min<i64>(kBlockQueries, args.queries - first)),
        keys{INT32_MAX, 0} {
    for (int i = 0; i < ceil_div(count, kLanes) * kLanes; ++i) {
      const Range range = i < count ? range_of(first + i) : Range{0, 0};
      first_keys[i] = range.first;
      ends[i] = range.end;
      times[i] = sees(i) ? args.query_times.row(sequence)[first + i] : 0.0;
      blind += i < count && !sees(i);
      if (!sees(i)) continue;
      vectors = i / kLanes + 1;
      vector_ends[i / kLanes] = std::max<i64>(vector_ends[i / kLanes], range.end);
      keys = {std::min(keys.first, range.first), std::max(keys.end, range.end)};
      inner = {std::max(inner.first, range.first), std::min(inner.end, range.end)};
    }
    if (!vectors) keys = {0, 0};
  }

  // The queries that lie in its vectors.
  int used() const { return std::min(count, vectors * kLanes); }

  // Whether query i sees any key.
  bool sees(int i) const { return ends[i] > 0; }

  // Subtracts in double precision, so the origin of time does not matter.
  Vec lags(int vector, double key_time) const {
    const DVec& query_times = *reinterpret_cast<const DVec*>(times + vector * kLanes);
    return __builtin_convertvector(query_times - key_time, Vec);
  }

  // The same, where each lane has a key of its own.
  Vec lags(int vector, const double* key_times) const {
    const DVec query_times = load<DVec>(times + vector * kLanes);
    return __builtin_convertvector(query_times - load<DVec>(key_times), Vec);
  }
};

// Up to kTileKeys consecutive keys against a block.
struct Tile {
  const Block& block;
  i64 first;  // its first key
  int rows;   // one for each key

  Tile(const Block& block, i64 first, i64 end)
      : block(block), first(first), rows(std::min<i64>(end - first, kTileKeys)) {}

  bool opens_block() const { return first == block.keys.first; }

  // Calls body(visibility) for one vector of queries.
  template <class Body>
  TPP_INLINE void with_visibility(int vector, Body body) const {
    const bool is_inner = block.inner.first <= first && first + rows <= block.inner.end;
    if (is_inner) return body(FullVisibility{});
    body(Visibility(load<IVec>(block.first_keys + vector * kLanes),
                    load<IVec>(block.ends + vector * kLanes), static_cast<i32>(first)));
  }

  // The rows before this key.
  int rows_until(i64 key) const { return clamp(key - first, 0, rows); }
  // The rows that this vector of queries needs.
  int vector_rows(int vector) const { return rows_until(block.vector_ends[vector]); }
  // The rows of the strip that holds this vector.
  int strip_rows(int vector) const {
    const i64* keys = block.vector_ends + vector / kStripVectors * kStripVectors;
    return rows_until(*std::max_element(keys, keys + kStripVectors));
  }

  // tile[j][i] = sum_d keys[j][d] columns[d][i]
  void fill(float* tile, const float* keys, i64 key_stride, const float* columns, i64 dim) const {
    each_strip([&](int lane, int vectors, int count) {
      Product product;
      product.a = {keys, key_stride};
      product.b = {columns + lane, kTileStride};
      product.c = {tile + lane, kTileStride};
      product.depth = dim;
      multiply<Layout::kRowMajor>(product, count, vectors);
    });
  }

  // columns[d][i] += sum_j keys[j][d] tile[j][i]. The first tile of a block overwrites instead.
  void sum_over_keys(float* columns, const float* keys, i64 key_stride, const float* tile,
                     i64 dim) const {
    each_strip([&](int lane, int vectors, int count) {
      Product product;
      product.a = {keys, key_stride};
      product.b = {tile + lane, kTileStride};
      product.c = {columns + lane, kTileStride};
      product.depth = count;
      product.accumulate = !opens_block();
      multiply<Layout::kTransposed>(product, dim, vectors);
    });
  }

  // keys[j][d] += sum_i tile[j][i] queries[i][d], for `vectors` whole vectors of d.
  // The tile's rows from `vector_rows` on must be zero in each vector after the first to have them.
  void sum_over_queries(Strided<float> keys, const float* tile, Strided<const float> queries,
                        i64 vectors) const {
    const int end = block.used();
    int rows_done = 0;
    for (int vector = 0; vector < block.vectors; ++vector) {
      const int count = vector_rows(vector);
      if (count <= rows_done) continue;
      const int lane = vector * kLanes;
      Product product;
      product.a = {tile + rows_done * kTileStride + lane, kTileStride};
      product.b = {queries.row(lane), queries.stride};
      product.c = {keys.row(rows_done), keys.stride};
      product.depth = end - lane;
      product.accumulate = true;
      multiply<Layout::kTile>(product, count - rows_done, vectors);
      rows_done = count;
    }
  }

 private:
  // Calls body(first lane, vectors, rows) for each strip. Strips of one height go together, as
  // wider products use the registers better.
  template <class Body>
  void each_strip(Body body) const {
    for (int vector = 0, end; vector < block.vectors; vector = end) {
      const int count = strip_rows(vector);
      end = vector + kStripVectors;
      while (end < block.vectors && strip_rows(end) == count) end += kStripVectors;
      if (count) body(vector * kLanes, std::min(end, block.vectors) - vector, count);
    }
  }
};

// columns[d * stride + lane] = factor * rows[lane][d]
TPP_INLINE void rows_to_lanes(float* columns, i64 stride, const float* const (&rows)[kLanes],
                              i64 dim, float factor) {
  i64 d = 0;
  for (; d + 4 <= dim; d += 4) {
    Vec x[4];
    gather_quads([&](int l) TPP_LAMBDA { return rows[l] + d; }, x);
    TPP_UNROLL
    for (int c = 0; c < 4; ++c) store(columns + (d + c) * stride, x[c] * factor);
  }
  for (; d < dim; ++d) {
    for (int l = 0; l < kLanes; ++l) columns[d * stride + l] = rows[l][d] * factor;
  }
}

// columns[d][i] = factor * tensor[b, h, i, d]. Queries that see nothing read `zeros` instead,
// since padding may hold NaN.
template <class T>
void pack_columns(float* columns, const View<T>& tensor, const Block& block, i64 head, i64 dim,
                  float factor, const float* zeros) {
  for (int lane = 0; lane < block.vectors * kLanes; lane += kLanes) {
    const float* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const bool sees = block.sees(lane + l);
      rows[l] = sees ? tensor.row(block.sequence, head, block.first + lane + l) : zeros;
    }
    rows_to_lanes(columns + lane, kTileStride, rows, dim, factor);
  }
}

// tensor[b, h, i, d] = factor * columns[d][i], and 0 for queries that see nothing. `factor_of`
// gives the factors of each vector. Lanes that have no row are written to `spare`.
template <class FactorOf>
void unpack_columns(const View<float>& tensor, const float* columns, const Block& block, i64 head,
                    i64 dim, FactorOf factor_of, float* spare) {
  for (int vector = 0; vector < block.vectors; ++vector) {
    const int lane = vector * kLanes;
    float* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const bool sees = block.sees(lane + l);
      rows[l] = sees ? tensor.row(block.sequence, head, block.first + lane + l) : spare;
    }
    const Vec factor = factor_of(vector);
    i64 d = 0;
    for (; d + 4 <= dim; d += 4) {
      Vec x[4];
      TPP_UNROLL
      for (int c = 0; c < 4; ++c) x[c] = load(columns + (d + c) * kTileStride + lane) * factor;
      scatter_quads(x, [&](int l, Quad quad) TPP_LAMBDA { store(rows[l] + d, quad); });
    }
    for (; d < dim; ++d) {
      for (int l = 0; l < kLanes; ++l) rows[l][d] = columns[d * kTileStride + lane + l] * factor[l];
    }
  }
  for (int i = 0; i < block.count; ++i) {
    if (!block.sees(i)) std::fill_n(tensor.row(block.sequence, head, block.first + i), dim, 0.0f);
  }
}

}  // namespace tpp::TPP_TARGET
