// The backward pass of forward.h, in which a policy turns x = scale q.k into a score s, a value
// weight w and a mass u. Tiles are recomputed from the saved log normaliser. With
// p = 2^s / normaliser, r = grad_out.v and delta = grad_out.out:
//
//   dw = p r      du = -p delta      ds = w dw + u du   (per natural unit of score)
//
// Without a softmax, p is 1, and the policy takes all from dw.
//
// Beyond forward.h, a policy has
//   column(...).backward(j, x, ds, dw)     takes its own gradients and returns dx
//   column(...).finish(), end_tile(tile, key_sums), end_block(block)
//   key_width(args), key_gradient(args)    how many floats of gradient it has per key, and where
//   write_totals(args, policies, pool)     from the sums of all workers, in their order
//
// Each worker gets a fixed run of blocks and its own sums, so one thread count gives one result.
#pragma once

#include <vector>

#include "attention/forward.h"
#include "attention/key_sums.h"

namespace tpp::TPP_TARGET {

template <class Policy>
class BackwardWorker {
 public:
  explicit BackwardWorker(const typename Policy::Args& args)
      : args_(args),
        policy_(args),
        k_width_(padded(args_.dim)),
        v_width_(padded(args_.value_dim)),
        q_(args_.heads * args_.dim * kTileStride),
        grad_q_(args_.heads * args_.dim * kTileStride),
        grad_out_(args_.heads * args_.value_dim * kTileStride),
        q_rows_(args_.heads * kBlockQueries * k_width_),
        grad_out_rows_(args_.heads * kBlockQueries * v_width_),
        scores_(kTileKeys * kTileStride),
        grads_(kTileKeys * kTileStride),
        zeros_(k_width_ + v_width_),
        spare_(args_.dim),
        offset_(args_.heads * kBlockVectors),
        delta_(args_.heads * kBlockVectors),
        rows_(args_.heads) {
    std::fill_n(zeros_.get(), k_width_ + v_width_, 0.0f);
  }

  // Blocks [begin, end) of the batch, counted sequence by sequence.
  void run(i64 begin, i64 end) {
    const i64 blocks = ceil_div(args_.queries, kBlockQueries);
    std::unique_ptr<KeySums> sums;
    while (begin < end) {
      const i64 sequence = begin / blocks;
      const i64 stop = std::min(end, (sequence + 1) * blocks);
      const bool opens_sequence = begin % blocks == 0;
      if (!sums) {
        const i64 extra_width = Policy::key_width(args_);
        sums = std::make_unique<KeySums>(args_, extra_width, Policy::key_gradient(args_));
      }
      sums->restart(sequence, opens_sequence);
      for (; begin < stop; ++begin) run_block(Block(args_, sequence, begin % blocks), *sums);
      if (opens_sequence) {
        sums->write();
      } else {
        continued_ = std::move(sums);
      }
    }
  }

  // Adds its sums for a sequence that an earlier worker opened. Not for two workers at once.
  void add_to_keys() const {
    if (continued_) continued_->write();
  }

  const Policy& policy() const { return policy_; }

 private:
  // A head's rows of one block, in whole vectors.
  struct HeadRows {
    Strided<const float> q;
    Strided<const float> grad_out;
  };

  float* q(i64 head) const { return &q_[head * args_.dim * kTileStride]; }
  float* grad_q(i64 head) const { return &grad_q_[head * args_.dim * kTileStride]; }
  float* grad_out(i64 head) const { return &grad_out_[head * args_.value_dim * kTileStride]; }

  void run_block(const Block& block, KeySums& sums) {
    const i64 sequence = block.sequence;
    sums.cover(block.keys);
    for (i64 head = 0; head < args_.heads; ++head) pack(block, head);
    policy_.begin_block(block);
    for (i64 key = block.keys.first; key < block.keys.end; key += kTileKeys) {
      const Tile tile(block, key, block.keys.end);
      policy_.begin_tile(tile);
      for (i64 head = 0; head < args_.heads; ++head) {
        const i64 key_head = args_.key_head(head);
        const float* k = args_.k.row(sequence, key_head, key);
        const float* values = args_.v.row(sequence, key_head, key);
        tile.fill(scores_.get(), k, args_.k.stride[2], q(head), args_.dim);
        tile.fill(grads_.get(), values, args_.v.stride[2], grad_out(head), args_.value_dim);
        for (int vector = 0; vector < block.vectors; ++vector) differentiate(tile, head, vector);
        tile.sum_over_queries(sums.v(key_head, key), scores_.get(), rows_[head].grad_out,
                              v_width_ / kLanes);
        tile.sum_over_queries(sums.k(key_head, key), grads_.get(), rows_[head].q,
                              k_width_ / kLanes);
        tile.sum_over_keys(grad_q(head), k, args_.k.stride[2], grads_.get(), args_.dim);
      }
      policy_.end_tile(tile, sums.extra(key));
    }
    policy_.end_block(block);
    const auto one = [](int) { return splat(1); };
    for (i64 head = 0; head < args_.heads; ++head) {
      unpack_columns(args_.grad_q, grad_q(head), block, head, args_.dim, one, spare_.get());
    }
  }

  // The block's rows in whole vectors: the tensor's if they will do, or else a copy in `scratch`.
  // A query that sees nothing needs zeros, since padding may hold NaN.
  Strided<const float> whole_rows(const View<const float>& tensor, const Block& block, i64 head,
                                  i64 dim, float* scratch) const {
    const Strided<const float> given{tensor.row(block.sequence, head, block.first),
                                     tensor.stride[2]};
    const i64 width = padded(dim);
    if (width == dim && block.blind == 0) return given;
    for (int i = 0; i < block.used(); ++i) {
      store(scratch + (i + 1) * width - kLanes, Vec{});
      copy_row(scratch + i * width, block.sees(i) ? given.row(i) : zeros_.get(), dim);
    }
    return {scratch, width};
  }

  // grad_out . out of the four queries from `first`.
  TPP_INLINE Quad deltas(const Block& block, i64 head, int first) const {
    const float* grad_out[4];
    const float* out[4];
    for (int n = 0; n < 4; ++n) {
      const int i = first + n;
      grad_out[n] = block.sees(i) ? rows_[head].grad_out.row(i) : zeros_.get();
      out[n] = block.sees(i) ? args_.out.row(block.sequence, head, block.first + i) : zeros_.get();
    }
    Vec sums[4] = {};
    i64 d = 0;
    for (; d + kLanes <= args_.value_dim; d += kLanes) {
      TPP_UNROLL
      for (int n = 0; n < 4; ++n) sums[n] += load(grad_out[n] + d) * load(out[n] + d);
    }
    if (d < args_.value_dim) {
      TPP_UNROLL
      for (int n = 0; n < 4; ++n) {
        sums[n] += load(grad_out[n] + d) * load_first(out[n] + d, args_.value_dim - d);
      }
    }
    return sum_each(std::move(sums));
  }

  void pack(const Block& block, i64 head) {
    const i64 rows_before = head * kBlockQueries;
    rows_[head].q = whole_rows(args_.q, block, head, args_.dim, &q_rows_[rows_before * k_width_]);
    rows_[head].grad_out = whole_rows(args_.grad_out, block, head, args_.value_dim,
                                      &grad_out_rows_[rows_before * v_width_]);
    float* delta = reinterpret_cast<float*>(&delta_[head * kBlockVectors]);
    for (int i = 0; i < block.vectors * kLanes; i += 4) store(delta + i, deltas(block, head, i));
    pack_columns(q(head), args_.q, block, head, args_.dim, args_.scale * kLog2E, zeros_.get());
    pack_columns(grad_out(head), args_.grad_out, block, head, args_.value_dim, 1, zeros_.get());

    const float* log_normalizer = args_.log_normalizer.row(block.sequence, head) + block.first;
    float* offset = reinterpret_cast<float*>(&offset_[head * kBlockVectors]);
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      const bool has_weight = block.sees(i) && log_normalizer[i] != -kInfinity;
      offset[i] = has_weight ? log_normalizer[i] * kLog2E : kInfinity;
    }
  }

  // Turns one vector of columns from x and r into p w and the gradient of q.k.
  void differentiate(const Tile& tile, i64 head, int vector) {
    float* const scores = &scores_[vector * kLanes];
    float* const grads = &grads_[vector * kLanes];
    const int rows = tile.vector_rows(vector);
    for (int j = rows; j < tile.rows; ++j) {
      store(scores + j * kTileStride, Vec{});
      store(grads + j * kTileStride, Vec{});
    }
    if (!rows) return;  // on a far tile, `finish` would sum rows that `backward` has not written
    auto column = policy_.column(head, vector);
    const Dropout dropout(args_, tile.block, head, vector);
    const Vec offset = offset_[head * kBlockVectors + vector];
    const Vec delta = delta_[head * kBlockVectors + vector];
    const i32 first = tile.first;
    const float scale = args_.scale;

    // Two short loops, because one long chain of dependent steps would starve the vector units.
    Vec p[kTileKeys];
    tile.with_visibility(vector, [&](auto visible) TPP_LAMBDA {
      in_groups(rows, [&](int row, auto size) TPP_LAMBDA {
        Vec unmasked[size];
        for_each<size>([&](int n) TPP_LAMBDA {
          const Vec score = column.terms(row + n, load(scores + (row + n) * kTileStride)).score;
          // Only pairs that are masked or have no mass can exceed the normaliser.
          unmasked[n] = Policy::kSoftmax ? min(splat(2), score - offset) : splat(1);
        });
        if constexpr (Policy::kSoftmax) exp2_each(unmasked);
        for_each<size>([&](int n)
                           TPP_LAMBDA { p[row + n] = keep(visible.of(row + n), unmasked[n]); });
      });
    });
    for (int j = 0; j < rows; ++j) {
      const Vec x = load(scores + j * kTileStride);
      const Vec kept = dropout.apply(p[j], first + j);
      const auto terms = column.terms(j, x);
      const Vec dw = kept * load(grads + j * kTileStride);
      const Vec du = -p[j] * delta;
      const Vec ds = terms.weight * dw + (Policy::kUnitMass ? du : terms.mass * du);
      store(scores + j * kTileStride, kept * terms.weight);
      store(grads + j * kTileStride, column.backward(j, x, ds, dw) * scale);
    }
    column.finish();
  }

  const typename Policy::Args& args_;
  Policy policy_;
  i64 k_width_;
  i64 v_width_;
  // These three have the queries along their rows, as a tile does.
  Buffer<float> q_;
  Buffer<float> grad_q_;
  Buffer<float> grad_out_;
  // For `whole_rows`.
  Buffer<float> q_rows_;
  Buffer<float> grad_out_rows_;
  Buffer<float> scores_;  // a tile of x, and then of p w
  Buffer<float> grads_;   // a tile of r, and then of the gradient of q.k
  Buffer<float> zeros_;   // what a query that sees nothing reads
  Buffer<float> spare_;   // and where it writes
  Buffer<Vec> offset_;    // [H, vectors]: log2 of the normaliser
  Buffer<Vec> delta_;     // [H, vectors]
  Buffer<HeadRows> rows_;
  std::unique_ptr<KeySums> continued_;  // of a sequence that an earlier worker opened
};

// Cuts the blocks of the batch into `workers` runs of about equal cost.
inline std::vector<i64> balanced_cuts(const AttentionArgs& args, i64 workers) {
  const i64 blocks = ceil_div(args.queries, kBlockQueries);
  std::vector<double> cost(args.batch * blocks + 1, 0.0);  // of the blocks before each
  for (i64 item = 0; item < args.batch * blocks; ++item) {
    const i64 first = item % blocks * kBlockQueries;
    i64 pairs = 0;
    for (i64 i = first; i < std::min(args.queries, first + kBlockQueries); ++i) {
      const i64 keys = args.range(item / blocks, i).size();
      pairs += keys > 0 ? keys + 16 : 1;  // packing a query costs about 16 pairs
    }
    cost[item + 1] = cost[item] + pairs;
  }
  std::vector<i64> cuts(workers + 1, args.batch * blocks);
  for (i64 w = 0; w < workers; ++w) {
    const double share = cost.back() * w / workers;
    const i64 cut = std::lower_bound(cost.begin(), cost.end(), share) - cost.begin();
    const bool earlier_is_nearer = cut > 0 && share - cost[cut - 1] < cost[cut] - share;
    cuts[w] = earlier_is_nearer ? cut - 1 : cut;
  }
  return cuts;
}

// Needs at least one query: key gradients are written block by block.
template <class Policy>
void attention_backward(const typename Policy::Args& args, const Pool& pool) {
  // Each worker holds one sequence's key gradients, so their number is tied to the batch's size.
  constexpr i64 kWorkersPerSequence = 16;
  const i64 count = std::min(attention_workers(args, pool), kWorkersPerSequence * args.batch);
  const std::vector<i64> cuts = balanced_cuts(args, count);
  std::vector<std::unique_ptr<BackwardWorker<Policy>>> workers(count);
  pool.run(count, [&](i64 w) {
    const FlushSubnormals flush;
    workers[w] = std::make_unique<BackwardWorker<Policy>>(args);
    workers[w]->run(cuts[w], cuts[w + 1]);
  });
  std::vector<const Policy*> policies;
  for (const auto& worker : workers) {
    worker->add_to_keys();
    policies.push_back(&worker->policy());
  }
  Policy::write_totals(args, policies, pool);
}

// The backward pass if there is a gradient, and else the forward pass.
template <class Policy>
void attend(const typename Policy::Args& args, const Pool& pool) {
  if (args.grad_out) return attention_backward<Policy>(args, pool);
  attention_forward<Policy>(args, pool);
}

}  // namespace tpp::TPP_TARGET
