// The geometry of a tile, and the moves between tensors and tiles.
//
// A tile is [keys][queries] with the queries along the vector lanes. Softmax then needs no
// horizontal sum, and keys and values are read where they lie. A block of queries starts at the
// first key that it sees. It is cut into strips, and each stops at its last key, so masks save
// work.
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
static_assert(kStride == kBlockQueries + 16);

template <class T>
struct Strided {
  T* data;
  i64 stride;

  T* row(i64 n) const { return data + n * stride; }
};

// What a policy makes of a vector of pairs; see forward.h.
struct Terms {
  Vec score, weight, mass;
};

// Which queries of a vector see a key.
class Visibility {
 public:
  // A key is in range if key - first is below the range's size as an unsigned number. Flipping the
  // top bit of both lets a signed comparison tell, which every instruction set has.
  Visibility(IVec first, IVec end, i32 first_key)
      : place_((UVec)(first_key - first) ^ kTopBit), size_((IVec)((UVec)(end - first) ^ kTopBit)) {}

  // Of the j-th key from `first_key`.
  TPP_INLINE IVec of(int j) const { return (IVec)(place_ + static_cast<u32>(j)) < size_; }

 private:
  static constexpr u32 kTopBit = 1u << 31;
  UVec place_;
  IVec size_;
};

// Up to kBlockQueries consecutive queries of one row.
struct Block {
  i64 sequence, first;
  int count;        // queries in the tensor
  int vectors = 0;  // vectors up to the last query that sees a key
  int blind = 0;    // queries in the tensor that see no key
  Range keys;       // that some query sees
  i64 vector_ends[kBlockVectors] = {};
  alignas(128) double times[kBlockQueries];
  alignas(64) i32 first_keys[kBlockQueries];
  alignas(64) i32 ends[kBlockQueries];

  Block(const AttentionArgs& a, i64 b, i64 index)
      : Block(a, b, index, [&](i64 query) { return a.range(b, query); }) {}

  template <class RangeOf>
  Block(const AttentionArgs& a, i64 b, i64 index, RangeOf range_of)
      : sequence(b),
        first(index * kBlockQueries),
        count(std::min<i64>(kBlockQueries, a.queries - first)),
        keys{INT32_MAX, 0} {
    for (int i = 0; i < ceil_div(count, kLanes) * kLanes; ++i) {
      const Range range = i < count ? range_of(first + i) : Range{0, 0};
      first_keys[i] = range.first;
      ends[i] = range.end;
      times[i] = sees(i) ? a.query_times.row(b)[first + i] : 0.0;
      blind += i < count && !sees(i);
      if (!sees(i)) continue;
      vectors = i / kLanes + 1;
      vector_ends[i / kLanes] = std::max<i64>(vector_ends[i / kLanes], range.end);
      keys = {std::min(keys.first, range.first), std::max(keys.end, range.end)};
    }
    if (!vectors) keys = {0, 0};
  }

  // The queries that lie in its vectors.
  int used() const { return std::min(count, vectors * kLanes); }

  // Whether query i sees any key.
  bool sees(int i) const { return ends[i] > 0; }

  // Subtracts in double precision, so the origin of time does not matter.
  Vec lags(int v, double key_time) const {
    return __builtin_convertvector(*reinterpret_cast<const DVec*>(times + v * kLanes) - key_time,
                                   Vec);
  }

  // From a key for each lane.
  Vec lags(int v, const double* key_times) const {
    return __builtin_convertvector(load<DVec>(times + v * kLanes) - load<DVec>(key_times), Vec);
  }
};

// Up to kTileKeys consecutive keys against a block.
struct Tile {
  const Block& block;
  i64 first;
  int rows;

  Tile(const Block& block, i64 first, i64 end)
      : block(block), first(first), rows(std::min<i64>(end - first, kTileKeys)) {}

  bool opens_block() const { return first == block.keys.first; }
  Visibility visibility(int v) const {
    return {load<IVec>(block.first_keys + v * kLanes), load<IVec>(block.ends + v * kLanes),
            static_cast<i32>(first)};
  }

  int rows_until(i64 key) const { return clamp(key - first, 0, rows); }
  int vector_rows(int v) const { return rows_until(block.vector_ends[v]); }
  // Of the strip that holds vector v.
  int strip_rows(int v) const {
    const i64* keys = block.vector_ends + v / kStripVectors * kStripVectors;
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
      multiply<1, 0>({keys, 1, key_stride, tile + lane, kStride, columns + lane, kStride, count,
                      !opens_block()},
                     dim, vectors);
    });
  }

  // keys[j][d] += sum_i tile[j][i] queries[i][d], for `vectors` whole vectors of d.
  // Rows of the tile from vector_rows on must be zero in every vector after the first that has
  // them.
  void sum_over_queries(Strided<float> keys, const float* tile, Strided<const float> queries,
                        i64 vectors) const {
    const int end = block.used();
    for (int v = 0, done = 0; v < block.vectors; ++v) {
      const int count = vector_rows(v);
      if (count <= done) continue;
      const int lane = v * kLanes;
      multiply<kStride, 1>({tile + done * kStride + lane, kStride, 1, queries.row(lane),
                            queries.stride, keys.row(done), keys.stride, end - lane, true},
                           count - done, vectors);
      done = count;
    }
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
      rows[l] =
          block.sees(lane + l) ? tensor.row(block.sequence, head, block.first + lane + l) : zeros;
    }
    rows_to_lanes(columns + lane, kStride, rows, dim, factor);
  }
}

// tensor[b, h, i, d] = factor * columns[d][i], and 0 for queries that see nothing. The factors of
// vector v are factor_of(v). `spare` takes the lanes that have no row.
template <class FactorOf>
void unpack_columns(const View<float>& tensor, const float* columns, const Block& block, i64 head,
                    i64 dim, FactorOf factor_of, float* spare) {
  for (int v = 0; v < block.vectors; ++v) {
    const int lane = v * kLanes;
    float* rows[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      rows[l] =
          block.sees(lane + l) ? tensor.row(block.sequence, head, block.first + lane + l) : spare;
    }
    const Vec factor = factor_of(v);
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
    if (!block.sees(i)) std::fill_n(tensor.row(block.sequence, head, block.first + i), dim, 0.0f);
  }
}

}  // namespace tpp::TPP_TARGET
