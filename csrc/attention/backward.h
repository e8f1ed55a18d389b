// The backward pass of forward.h. Tiles are recomputed from the saved log normaliser. With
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
      : a_(args),
        policy_(args),
        k_width_(padded(a_.dim)),
        v_width_(padded(a_.value_dim)),
        q_(a_.heads * a_.dim * kStride),
        grad_q_(a_.heads * a_.dim * kStride),
        grad_out_(a_.heads * a_.value_dim * kStride),
        q_rows_(a_.heads * kBlockQueries * k_width_),
        grad_out_rows_(a_.heads * kBlockQueries * v_width_),
        scores_(kTileKeys * kStride),
        grads_(kTileKeys * kStride),
        zeros_(k_width_ + v_width_),
        spare_(a_.dim),
        offset_(a_.heads * kBlockVectors),
        delta_(a_.heads * kBlockVectors),
        rows_(a_.heads) {
    std::fill_n(zeros_.get(), k_width_ + v_width_, 0.0f);
  }

  // Blocks [begin, end) of the batch, counted sequence by sequence.
  void run(i64 begin, i64 end) {
    const i64 blocks = ceil_div(a_.queries, kBlockQueries);
    std::unique_ptr<KeySums> sums;
    while (begin < end) {
      const i64 b = begin / blocks, stop = std::min(end, (b + 1) * blocks);
      const bool opens_sequence = begin % blocks == 0;
      if (!sums) {
        sums = std::make_unique<KeySums>(a_, Policy::key_width(a_), Policy::key_gradient(a_));
      }
      sums->restart(b, opens_sequence);
      for (; begin < stop; ++begin) run(Block(a_, b, begin % blocks), *sums);
      if (opens_sequence) {
        sums->write();
      } else {
        continued_ = std::move(sums);
      }
    }
  }

  // For a sequence that an earlier worker opened. Not to be run by two workers at once.
  void add_to_keys() const {
    if (continued_) continued_->write();
  }

  const Policy& policy() const { return policy_; }

 private:
  // A head's rows of one block, in whole vectors.
  struct HeadRows {
    Strided<const float> q, grad_out;
  };

  float* q(i64 h) const { return &q_[h * a_.dim * kStride]; }
  float* grad_q(i64 h) const { return &grad_q_[h * a_.dim * kStride]; }
  float* grad_out(i64 h) const { return &grad_out_[h * a_.value_dim * kStride]; }

  void run(const Block& block, KeySums& sums) {
    const i64 b = block.sequence;
    sums.cover(block.keys);
    for (i64 h = 0; h < a_.heads; ++h) pack(block, h);
    policy_.begin_block(block);
    for (i64 key = block.keys.first; key < block.keys.end; key += kTileKeys) {
      const Tile tile(block, key, block.keys.end);
      policy_.begin_tile(tile);
      for (i64 h = 0; h < a_.heads; ++h) {
        const i64 key_head = a_.key_head(h);
        const float* k = a_.k.row(b, key_head, key);
        const float* values = a_.v.row(b, key_head, key);
        tile.fill(scores_.get(), k, a_.k.stride[2], q(h), a_.dim);
        tile.fill(grads_.get(), values, a_.v.stride[2], grad_out(h), a_.value_dim);
        for (int v = 0; v < block.vectors; ++v) differentiate(tile, h, v);
        tile.sum_over_queries(sums.v(key_head, key), scores_.get(), rows_[h].grad_out,
                              v_width_ / kLanes);
        tile.sum_over_queries(sums.k(key_head, key), grads_.get(), rows_[h].q, k_width_ / kLanes);
        tile.sum_over_keys(grad_q(h), k, a_.k.stride[2], grads_.get(), a_.dim);
      }
      policy_.end_tile(tile, sums.extra(key));
    }
    policy_.end_block(block);
    const auto one = [](int) { return splat(1); };
    for (i64 h = 0; h < a_.heads; ++h) {
      unpack_columns(a_.grad_q, grad_q(h), block, h, a_.dim, one, spare_.get());
    }
  }

  // The tensor's own rows if they can serve, or else a copy in `room`. A query that sees nothing
  // needs zeros, since padding may hold NaN.
  Strided<const float> whole_rows(const View<const float>& tensor, const Block& block, i64 head,
                                  i64 dim, float* room) const {
    const Strided<const float> given{tensor.row(block.sequence, head, block.first),
                                     tensor.stride[2]};
    const i64 width = padded(dim);
    if (width == dim && block.blind == 0) return given;
    for (int i = 0; i < block.used(); ++i) {
      store(room + (i + 1) * width - kLanes, Vec{});
      copy_row(room + i * width, block.sees(i) ? given.row(i) : zeros_.get(), dim);
    }
    return {room, width};
  }

  // grad_out . out of the four queries from `first`.
  TPP_INLINE Quad deltas(const Block& block, i64 h, int first) const {
    const float *grad_out[4], *out[4];
    for (int n = 0, i = first; n < 4; ++n, ++i) {
      grad_out[n] = block.sees(i) ? rows_[h].grad_out.row(i) : zeros_.get();
      out[n] = block.sees(i) ? a_.out.row(block.sequence, h, block.first + i) : zeros_.get();
    }
    Vec sums[4] = {};
    i64 d = 0;
    for (; d + kLanes <= a_.value_dim; d += kLanes) {
      TPP_UNROLL
      for (int n = 0; n < 4; ++n) sums[n] += load(grad_out[n] + d) * load(out[n] + d);
    }
    if (d < a_.value_dim) {
      TPP_UNROLL
      for (int n = 0; n < 4; ++n)
        sums[n] += load(grad_out[n] + d) * load_first(out[n] + d, a_.value_dim - d);
    }
    return sum_each(std::move(sums));
  }

  void pack(const Block& block, i64 h) {
    const i64 rows_before = h * kBlockQueries;
    rows_[h].q = whole_rows(a_.q, block, h, a_.dim, &q_rows_[rows_before * k_width_]);
    rows_[h].grad_out =
        whole_rows(a_.grad_out, block, h, a_.value_dim, &grad_out_rows_[rows_before * v_width_]);
    float* delta = reinterpret_cast<float*>(&delta_[h * kBlockVectors]);
    for (int i = 0; i < block.vectors * kLanes; i += 4) store(delta + i, deltas(block, h, i));
    pack_columns(q(h), a_.q, block, h, a_.dim, a_.scale * kLog2E, zeros_.get());
    pack_columns(grad_out(h), a_.grad_out, block, h, a_.value_dim, 1, zeros_.get());

    const float* log_normalizer = a_.log_normalizer.row(block.sequence, h) + block.first;
    float* offset = reinterpret_cast<float*>(&offset_[h * kBlockVectors]);
    for (int i = 0; i < block.vectors * kLanes; ++i) {
      const bool weighs = block.sees(i) && log_normalizer[i] != -kInfinity;
      offset[i] = weighs ? log_normalizer[i] * kLog2E : kInfinity;
    }
  }

  // Turns one vector of columns from x and r into p w and the gradient of q.k.
  void differentiate(const Tile& tile, i64 head, int v) {
    float* const scores = &scores_[v * kLanes];
    float* const grads = &grads_[v * kLanes];
    const int rows = tile.vector_rows(v);
    for (int j = rows; j < tile.rows; ++j) {
      store(scores + j * kStride, Vec{});
      store(grads + j * kStride, Vec{});
    }
    auto column = policy_.column(head, v);
    const Dropout dropout(a_, tile.block, head, v);
    const Vec offset = offset_[head * kBlockVectors + v], delta = delta_[head * kBlockVectors + v];
    const i32 first = tile.first;
    const float scale = a_.scale;
    const Visibility visible = tile.visibility(v);

    // Two short loops, because one long chain of dependent steps would starve the vector units.
    Vec p[kTileKeys];
    for (int j = 0; j < rows; ++j) {
      const Vec score = column.terms(j, load(scores + j * kStride)).score;
      // Only pairs that are masked or have no mass can exceed the normaliser.
      p[j] = keep(visible.of(j), Policy::kSoftmax ? exp2(min(splat(2), score - offset)) : splat(1));
    }
    for (int j = 0; j < rows; ++j) {
      const Vec x = load(scores + j * kStride), kept = dropout.apply(p[j], first + j);
      const auto terms = column.terms(j, x);
      const Vec dw = kept * load(grads + j * kStride), du = -p[j] * delta;
      const Vec ds = terms.weight * dw + (Policy::kUnitMass ? du : terms.mass * du);
      store(scores + j * kStride, kept * terms.weight);
      store(grads + j * kStride, column.backward(j, x, ds, dw) * scale);
    }
    column.finish();
  }

  const typename Policy::Args& a_;
  Policy policy_;
  i64 k_width_, v_width_;
  Buffer<float> q_, grad_q_, grad_out_, q_rows_, grad_out_rows_;
  Buffer<float> scores_, grads_, zeros_, spare_;
  Buffer<Vec> offset_, delta_;
  Buffer<HeadRows> rows_;
  std::unique_ptr<KeySums> continued_;
};

// Cuts the blocks of the batch into `workers` runs of about equal cost.
inline std::vector<i64> balanced_cuts(const AttentionArgs& a, i64 workers) {
  const i64 blocks = ceil_div(a.queries, kBlockQueries);
  std::vector<double> cost(a.batch * blocks + 1, 0.0);
  for (i64 item = 0; item < a.batch * blocks; ++item) {
    const i64 first = item % blocks * kBlockQueries;
    i64 pairs = 0;
    for (i64 i = first; i < std::min(a.queries, first + kBlockQueries); ++i) {
      const i64 keys = a.range(item / blocks, i).size();
      pairs += keys > 0 ? keys + 16 : 1;  // packing a query costs about 16 pairs
    }
    cost[item + 1] = cost[item] + pairs;
  }
  std::vector<i64> cuts(workers + 1, a.batch * blocks);
  for (i64 w = 0; w < workers; ++w) {
    const double share = cost.back() * w / workers;
    i64 cut = std::lower_bound(cost.begin(), cost.end(), share) - cost.begin();
    cuts[w] = cut > 0 && share - cost[cut - 1] < cost[cut] - share ? cut - 1 : cut;
  }
  return cuts;
}

// Needs at least one query: key gradients are written block by block.
template <class Policy>
void attention_backward(const typename Policy::Args& a, const Pool& pool) {
  // Each worker holds one sequence's key gradients, so their number is tied to the batch's size.
  const i64 count = std::min(attention_workers(a, pool), 16 * a.batch);
  const std::vector<i64> cuts = balanced_cuts(a, count);
  std::vector<std::unique_ptr<BackwardWorker<Policy>>> workers(count);
  pool.run(count, [&](i64 w) {
    const FlushSubnormals flush;
    workers[w] = std::make_unique<BackwardWorker<Policy>>(a);
    workers[w]->run(cuts[w], cuts[w + 1]);
  });
  std::vector<const Policy*> policies;
  for (const auto& worker : workers) {
    worker->add_to_keys();
    policies.push_back(&worker->policy());
  }
  Policy::write_totals(a, policies, pool);
}

// The backward pass if there is a gradient, and else the forward pass.
template <class Policy>
void attend(const typename Policy::Args& a, const Pool& pool) {
  a.grad_out ? attention_backward<Policy>(a, pool) : attention_forward<Policy>(a, pool);
}

}  // namespace tpp::TPP_TARGET
