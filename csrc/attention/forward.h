// Tiled attention with an online softmax. With x = scale q.k, a policy turns each pair into a
// score s, a value weight w and a mass u:
//
//   out_i = sum_j 2^s_ij w_ij v_j / sum_j 2^s_ij u_ij         (0 where the sum is 0)
//
// or, without a softmax, out_i = sum_j w_ij v_j. x and s are in base 2. A policy has
//   begin_block(block), begin_tile(tile)   work shared by the heads
//   column(head, vector)                   an object whose terms(j, x) gives the `Terms` of key j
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

inline i64 attention_workers(const AttentionArgs& args, const Pool& pool) {
  const double pairs = 1.0 * args.batch * args.heads * padded(args.queries) * args.keys;
  return pool.workers_for(pairs * (args.dim + args.value_dim + 32), kAttentionGrain);
}

// One thread's scratch memory, and its work on one block of queries at a time.
template <class Policy>
class ForwardWorker {
 public:
  explicit ForwardWorker(const typename Policy::Args& args)
      : args_(args),
        policy_(args),
        q_(args_.heads * args_.dim * kTileStride),
        out_(args_.heads * args_.value_dim * kTileStride),
        tile_(kTileKeys * kTileStride),
        zeros_(args_.dim),
        spare_(args_.value_dim),
        peak_(args_.heads * kBlockVectors),
        total_(args_.heads * kBlockVectors) {
    std::fill_n(zeros_.get(), args_.dim, 0.0f);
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
    constexpr float kFirstPeak = Policy::kSoftmax ? -3e38f : 0;
    constexpr float kFirstTotal = Policy::kSoftmax ? 0 : 1;
    for (i64 head = 0; head < args_.heads; ++head) {
      pack_columns(q(head), args_.q, block, head, args_.dim, args_.scale * kLog2E, zeros_.get());
      std::fill_n(&peak_[head * kBlockVectors], block.vectors, splat(kFirstPeak));
      std::fill_n(&total_[head * kBlockVectors], block.vectors, splat(kFirstTotal));
    }
    policy_.begin_block(block);
  }

  void attend(const Tile& tile) {
    const Block& block = tile.block;
    policy_.begin_tile(tile);
    for (i64 head = 0; head < args_.heads; ++head) {
      const float* keys = args_.k.row(block.sequence, args_.key_head(head), tile.first);
      const float* values = args_.v.row(block.sequence, args_.key_head(head), tile.first);
      tile.fill(tile_.get(), keys, args_.k.stride[2], q(head), args_.dim);
      for (int vector = 0; vector < block.vectors; ++vector) weigh(tile, head, vector);
      tile.sum_over_keys(out(head), values, args_.v.stride[2], tile_.get(), args_.value_dim);
    }
  }

  void finish(const Block& block) {
    for (i64 head = 0; head < args_.heads; ++head) write_head(block, head);
  }

  float* q(i64 head) const { return &q_[head * args_.dim * kTileStride]; }
  float* out(i64 head) const { return &out_[head * args_.value_dim * kTileStride]; }

  // Turns one vector of columns from x into the factors of the values.
  void weigh(const Tile& tile, i64 head, int vector) {
    float* const cells = &tile_[vector * kLanes];
    const int rows = tile.vector_rows(vector);
    for (int j = rows, end = tile.strip_rows(vector); j < end; ++j) {
      store(cells + j * kTileStride, Vec{});
    }
    if (!rows) return;
    if constexpr (Policy::kSoftmax) {
      softmax(tile, head, vector, cells, rows);
    } else {
      const auto column = policy_.column(head, vector);
      const Dropout dropout(args_, tile.block, head, vector);
      tile.with_visibility(vector, [&](auto visible) TPP_LAMBDA {
        for (int j = 0; j < rows; ++j) {
          const Vec weight = column.terms(j, load(cells + j * kTileStride)).weight;
          store(cells + j * kTileStride,
                dropout.apply(keep(visible.of(j), weight), tile.first + j));
        }
      });
    }
  }

  // The factors are 2^(s - peak) w.
  TPP_INLINE void softmax(const Tile& tile, i64 head, int vector, float* cells, int rows) {
    const auto column = policy_.column(head, vector);
    const i32 slot = head * kBlockVectors + vector;
    const i32 first = tile.first;
    Vec peak = peak_[slot];
    tile.with_visibility(vector, [&](auto visible) TPP_LAMBDA {
      for (int j = 0; j < rows; ++j) {
        const auto terms = column.terms(j, load(cells + j * kTileStride));
        IVec is_counted = visible.of(j);
        if constexpr (!Policy::kUnitMass) is_counted &= terms.mass != 0;
        const Vec score = is_counted ? terms.score : splat(-kInfinity);
        store(cells + j * kTileStride, score);
        peak = max(score, peak);
      }
    });

    const Dropout dropout(args_, tile.block, head, vector);
    Vec total{};
    in_groups(rows, [&](int row, auto size) TPP_LAMBDA {
      Vec p[size];
      for_each<size>([&](int n)
                         TPP_LAMBDA { p[n] = load(cells + (row + n) * kTileStride) - peak; });
      exp2_each(p);
      for_each<size>([&](int n) TPP_LAMBDA {
        const int j = row + n;
        const auto terms = column.terms(j, Vec{});
        total += Policy::kUnitMass ? p[n] : p[n] * terms.mass;
        store(cells + j * kTileStride, dropout.apply(p[n] * terms.weight, first + j));
      });
    });

    const Vec shrink = exp2(peak_[slot] - peak);
    peak_[slot] = peak;
    total_[slot] = total_[slot] * shrink + total;
    if (tile.opens_block()) return;
    float* sums = out(head) + vector * kLanes;
    for (i64 d = args_.value_dim; d > 0; --d, sums += kTileStride) store(sums, load(sums) * shrink);
  }

  void write_head(const Block& block, i64 head) {
    const Vec* total = &total_[head * kBlockVectors];
    const Vec* peak = &peak_[head * kBlockVectors];
    const auto reciprocal = [&](int vector) {
      return keep(total[vector] != 0, 1.0f / total[vector]);
    };
    unpack_columns(args_.out, out(head), block, head, args_.value_dim, reciprocal, spare_.get());
    float logs[kBlockQueries];
    for (int vector = 0; vector < block.vectors; ++vector) {
      store(logs + vector * kLanes, peak[vector] * kLn2 + log(total[vector]));
    }
    float* log_normalizer = args_.log_normalizer.row(block.sequence, head) + block.first;
    for (int i = 0; i < block.count; ++i) log_normalizer[i] = block.sees(i) ? logs[i] : -kInfinity;
  }

  const AttentionArgs& args_;
  Policy policy_;
  Buffer<float> q_;    // [H, D] rows, with the queries along them
  Buffer<float> out_;  // [H, Dv] rows, likewise; not yet normalised
  Buffer<float> tile_;
  Buffer<float> zeros_;  // what a query that sees nothing reads
  Buffer<float> spare_;  // and where it writes
  Buffer<Vec> peak_;     // [H, vectors]: the largest score so far
  Buffer<Vec> total_;    // [H, vectors]: the sum of 2^(s - peak) u
};

template <class Policy>
void attention_forward(const typename Policy::Args& args, const Pool& pool) {
  const i64 blocks = ceil_div(args.queries, kBlockQueries);
  const i64 workers = attention_workers(args, pool);
  WorkQueue queue(args.batch * blocks, workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    ForwardWorker<Policy> pass(args);
    // A sequence's last blocks go first: under a causal mask they take longest.
    queue.drain(worker, [&](i64 item) {
      const i64 sequence = item / blocks;
      const i64 index = blocks - 1 - item % blocks;
      pass.run(Block(args, sequence, index));
    });
  });
}

}  // namespace tpp::TPP_TARGET
