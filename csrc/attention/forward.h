// Tiled attention with an online softmax. With x = scale q.k, a policy turns each pair into a
// score s, a value weight w and a mass u:
//
//   out_i = sum_j 2^s_ij w_ij v_j / sum_j 2^s_ij u_ij         (0 where the sum is 0)
//
// or, without a softmax, out_i = sum_j w_ij v_j. x and s are in base 2. A policy has
//   begin_block(block), begin_tile(tile)   work shared by the heads
//   column(head, v)                        an object whose terms(j, x) gives the `Terms` of key j
//   kSoftmax                               if so, w and u must not depend on x
//   kUnitMass                              whether u is always 1
// and what backward.h lists.
#pragma once

#include "attention/dropout.h"
#include "common/threads.h"
#include "common/vector_math.h"

namespace tpp::TPP_TARGET {

// The multiply-adds that pay for waking one more thread.
constexpr double kAttentionGrain = 1e5;

inline i64 attention_workers(const AttentionArgs& a, const Pool& pool) {
  const double pairs = 1.0 * a.batch * a.heads * padded(a.queries) * a.keys;
  return pool.workers_for(pairs * (a.dim + a.value_dim + 32), kAttentionGrain);
}

template <class Policy>
class ForwardWorker {
 public:
  explicit ForwardWorker(const typename Policy::Args& args)
      : a_(args),
        policy_(args),
        q_(a_.heads * a_.dim * kStride),
        out_(a_.heads * a_.value_dim * kStride),
        tile_(kTileKeys * kStride),
        zeros_(a_.dim),
        spare_(a_.value_dim),
        peak_(a_.heads * kBlockVectors),
        total_(a_.heads * kBlockVectors) {
    std::fill_n(zeros_.get(), a_.dim, 0.0f);
  }

  void run(const Block& block) {
    begin(block);
    for (i64 key = block.keys.first; key < block.keys.end; key += kTileKeys) {
      attend(Tile(block, key, block.keys.end));
    }
    finish(block);
  }

 protected:
  void begin(const Block& block) {
    for (i64 h = 0; h < a_.heads; ++h) {
      pack_columns(q(h), a_.q, block, h, a_.dim, a_.scale * kLog2E, zeros_.get());
      std::fill_n(&peak_[h * kBlockVectors], block.vectors, splat(Policy::kSoftmax ? -3e38f : 0));
      std::fill_n(&total_[h * kBlockVectors], block.vectors, splat(Policy::kSoftmax ? 0 : 1));
    }
    policy_.begin_block(block);
  }

  void attend(const Tile& tile) {
    const Block& block = tile.block;
    policy_.begin_tile(tile);
    for (i64 h = 0; h < a_.heads; ++h) {
      const float* keys = a_.k.row(block.sequence, a_.key_head(h), tile.first);
      const float* values = a_.v.row(block.sequence, a_.key_head(h), tile.first);
      tile.fill(tile_.get(), keys, a_.k.stride[2], q(h), a_.dim);
      for (int v = 0; v < block.vectors; ++v) weigh(tile, h, v);
      tile.sum_over_keys(out(h), values, a_.v.stride[2], tile_.get(), a_.value_dim);
    }
  }

  void finish(const Block& block) {
    for (i64 h = 0; h < a_.heads; ++h) finish(block, h);
  }

  float* q(i64 head) const { return &q_[head * a_.dim * kStride]; }
  float* out(i64 head) const { return &out_[head * a_.value_dim * kStride]; }

  // Turns one vector of columns from x into the factors of the values.
  void weigh(const Tile& tile, i64 head, int v) {
    float* const cells = &tile_[v * kLanes];
    const int rows = tile.vector_rows(v);
    for (int j = rows, end = tile.strip_rows(v); j < end; ++j) store(cells + j * kStride, Vec{});
    if (!rows) return;
    if constexpr (Policy::kSoftmax) {
      softmax(tile, head, v, cells, rows);
    } else {
      const auto column = policy_.column(head, v);
      const Visibility visible = tile.visibility(v);
      const Dropout dropout(a_, tile.block, head, v);
      for (int j = 0; j < rows; ++j) {
        const Vec weight = column.terms(j, load(cells + j * kStride)).weight;
        store(cells + j * kStride, dropout.apply(keep(visible.of(j), weight), tile.first + j));
      }
    }
  }

  // The factors are 2^(s - peak) w.
  TPP_INLINE void softmax(const Tile& tile, i64 head, int v, float* cells, int rows) {
    const auto column = policy_.column(head, v);
    const i32 slot = head * kBlockVectors + v, first = tile.first;
    const Visibility visible = tile.visibility(v);
    Vec peak = peak_[slot];
    for (int j = 0; j < rows; ++j) {
      const auto terms = column.terms(j, load(cells + j * kStride));
      IVec counts = visible.of(j);
      if constexpr (!Policy::kUnitMass) counts &= terms.mass != 0;
      const Vec score = counts ? terms.score : splat(-kInfinity);
      store(cells + j * kStride, score);
      peak = max(score, peak);
    }

    const Dropout dropout(a_, tile.block, head, v);
    Vec total{};
    for (int j = 0; j < rows; ++j) {
      const Vec p = exp2(load(cells + j * kStride) - peak);
      const auto terms = column.terms(j, Vec{});
      total += Policy::kUnitMass ? p : p * terms.mass;
      store(cells + j * kStride, dropout.apply(p * terms.weight, first + j));
    }

    const Vec shrink = exp2(peak_[slot] - peak);
    peak_[slot] = peak;
    total_[slot] = total_[slot] * shrink + total;
    if (tile.opens_block()) return;
    float* sums = out(head) + v * kLanes;
    for (i64 d = a_.value_dim; d > 0; --d, sums += kStride) store(sums, load(sums) * shrink);
  }

  void finish(const Block& block, i64 head) {
    const Vec* total = &total_[head * kBlockVectors];
    const Vec* peak = &peak_[head * kBlockVectors];
    const auto reciprocal = [&](int v) { return keep(total[v] != 0, 1.0f / total[v]); };
    unpack_columns(a_.out, out(head), block, head, a_.value_dim, reciprocal, spare_.get());
    float logs[kBlockQueries];
    for (int v = 0; v < block.vectors; ++v)
      store(logs + v * kLanes, peak[v] * kLn2 + log(total[v]));
    float* log_normalizer = a_.log_normalizer.row(block.sequence, head) + block.first;
    for (int i = 0; i < block.count; ++i) log_normalizer[i] = block.sees(i) ? logs[i] : -kInfinity;
  }

  const AttentionArgs& a_;
  Policy policy_;
  Buffer<float> q_, out_, tile_, zeros_, spare_;
  Buffer<Vec> peak_, total_;
};

template <class Policy>
void attention_forward(const typename Policy::Args& a, const Pool& pool) {
  const i64 blocks = ceil_div(a.queries, kBlockQueries);
  const i64 workers = attention_workers(a, pool);
  WorkQueue work(a.batch * blocks, workers);
  pool.run(workers, [&](i64 w) {
    const FlushSubnormals flush;
    ForwardWorker<Policy> worker(a);
    // A sequence's last blocks go first: under a causal mask they take longest.
    work.drain(w,
               [&](i64 item) { worker.run(Block(a, item / blocks, blocks - 1 - item % blocks)); });
  });
}

}  // namespace tpp::TPP_TARGET
