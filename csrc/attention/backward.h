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
//   add_totals()                           called for one worker at a time, in order
//
// Each worker gets a fixed run of blocks and its own sums, so one thread count gives one result.
#pragma once

#include <vector>

#include "attention/forward.h"

namespace tpp::TPP_TARGET {

// One worker's gradients for the keys of one row, in rows of whole vectors. It touches only the
// memory of keys that its queries see.
class KeySums {
 public:
  KeySums(const AttentionArgs& a, i64 extra_width, View<float> extra)
      : a_(a),
        k_width_(padded(a.dim)),
        v_width_(padded(a.value_dim)),
        extra_width_(extra_width),
        extra_(extra),
        sums_(a.keys * (a.key_heads * (k_width_ + v_width_) + extra_width)) {}

  float* k(i64 head, i64 key) const { return &sums_[(head * a_.keys + key) * k_width_]; }
  float* v(i64 head, i64 key) const {
    return k(a_.key_heads, 0) + (head * a_.keys + key) * v_width_;
  }
  float* extra(i64 key) const { return v(a_.key_heads, 0) + key * extra_width_; }

  void restart(i64 sequence) {
    sequence_ = sequence;
    used_ = {0, 0};
  }

  void cover(Range keys) {
    if (!keys.size()) return;
    if (!used_.size()) used_ = {keys.first, keys.first};
    if (keys.first < used_.first) clear({keys.first, used_.first});
    if (keys.end > used_.end) clear({used_.end, keys.end});
    used_ = {std::min(keys.first, used_.first), std::max(keys.end, used_.end)};
  }

  // Overwrites the row's gradients, padding included, or adds to them.
  void write(bool add) const {
    const auto write_rows = [&](float* to, i64 stride, const float* from, i64 width, i64 dim) {
      for (i64 j = used_.first; j < used_.end; ++j) {
        if (!add) copy_row(to + j * stride, from + j * width, dim);
        for (i64 d = 0; add && d < dim; ++d) to[j * stride + d] += from[j * width + d];
      }
      if (add) return;
      for (i64 j = 0; j < used_.first; ++j) std::fill_n(to + j * stride, dim, 0.0f);
      for (i64 j = used_.end; j < a_.keys; ++j) std::fill_n(to + j * stride, dim, 0.0f);
    };
    const i64 b = sequence_;
    for (i64 h = 0; h < a_.key_heads; ++h) {
      write_rows(a_.grad_k.row(b, h), a_.grad_k.stride[2], k(h, 0), k_width_, a_.dim);
      write_rows(a_.grad_v.row(b, h), a_.grad_v.stride[2], v(h, 0), v_width_, a_.value_dim);
    }
    if (extra_) write_rows(extra_.row(b), extra_.stride[1], extra(0), extra_width_, extra_width_);
  }

 private:
  void clear(Range keys) const {
    for (i64 h = 0; h < a_.key_heads; ++h) {
      std::fill(k(h, keys.first), k(h, keys.end), 0.0f);
      std::fill(v(h, keys.first), v(h, keys.end), 0.0f);
    }
    std::fill(extra(keys.first), extra(keys.end), 0.0f);
  }

  const AttentionArgs& a_;
  i64 k_width_, v_width_, extra_width_;
  View<float> extra_;
  Buffer<float> sums_;
  i64 sequence_ = 0;
  Range used_{0, 0};
};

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
        out_(a_.value_dim * kStride),
        q_rows_(a_.heads * kBlockQueries * k_width_),
        grad_out_rows_(a_.heads * kBlockQueries * v_width_),
        scores_(kTileKeys * kStride),
        grads_(kTileKeys * kStride),
        zeros_(k_width_ + v_width_),
        spare_(a_.dim),
        offset_(a_.heads * kBlockVectors),
        delta_(a_.heads * kBlockVectors) {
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
      sums->restart(b);
      for (; begin < stop; ++begin) run(Block(a_, b, begin % blocks), *sums);
      if (opens_sequence) {
        sums->write(false);
      } else {
        continued_ = std::move(sums);
      }
    }
  }

  // Adds what other workers write too. Not to be run by two workers at once.
  void add_totals() {
    if (continued_) continued_->write(true);
    policy_.add_totals();
  }

 private:
  float* q(i64 h) const { return &q_[h * a_.dim * kStride]; }
  float* grad_q(i64 h) const { return &grad_q_[h * a_.dim * kStride]; }
  float* grad_out(i64 h) const { return &grad_out_[h * a_.value_dim * kStride]; }
  float* q_rows(i64 h) const { return &q_rows_[h * kBlockQueries * k_width_]; }
  float* grad_out_rows(i64 h) const { return &grad_out_rows_[h * kBlockQueries * v_width_]; }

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
        tile.sum_over_queries(sums.v(key_head, key), scores_.get(), grad_out_rows(h), v_width_);
        tile.sum_over_queries(sums.k(key_head, key), grads_.get(), q_rows(h), k_width_);
        tile.sum_over_keys(grad_q(h), k, a_.k.stride[2], grads_.get(), a_.dim);
      }
      policy_.end_tile(tile, sums.extra(key));
    }
    policy_.end_block(block);
    Vec scale[kBlockVectors];
    std::fill_n(scale, kBlockVectors, splat(a_.scale));
    for (i64 h = 0; h < a_.heads; ++h) {
      unpack_columns(a_.grad_q, grad_q(h), block, h, a_.dim, scale, spare_.get());
    }
  }

  void pack(const Block& block, i64 h) {
    const float* zeros = zeros_.get();
    const auto pack_rows = [&](float* to, const View<const float>& tensor, i64 dim, float factor) {
      const i64 width = padded(dim);
      for (int i = 0; i < std::min(block.count, block.vectors * kLanes); ++i, to += width) {
        store(to + width - kLanes, Vec{});
        const float* from = tensor.row(block.sequence, h, block.first + i);
        copy_row(to, block.sees(i) ? from : zeros, dim, factor);
      }
    };
    pack_rows(q_rows(h), a_.q, a_.dim, a_.scale);
    pack_rows(grad_out_rows(h), a_.grad_out, a_.value_dim, 1);
    pack_columns(q(h), a_.q, block, h, a_.dim, a_.scale * kLog2E, zeros);
    pack_columns(grad_out(h), a_.grad_out, block, h, a_.value_dim, 1, zeros);
    pack_columns(out_.get(), a_.out, block, h, a_.value_dim, 1, zeros);

    const float* log_normalizer = a_.log_normalizer.row(block.sequence, h) + block.first;
    for (int v = 0; v < block.vectors; ++v) {
      Vec delta{}, offset{};
      for (i64 d = 0, at = v * kLanes; d < a_.value_dim; ++d, at += kStride) {
        delta += load(grad_out(h) + at) * load(&out_[at]);
      }
      for (int l = 0, i = v * kLanes; l < kLanes; ++l, ++i) {
        const bool weighs = block.sees(i) && log_normalizer[i] != -kInfinity;
        offset[l] = weighs ? log_normalizer[i] * kLog2E : kInfinity;
      }
      delta_[h * kBlockVectors + v] = delta;
      offset_[h * kBlockVectors + v] = offset;
    }
  }

  // Turns one vector of columns from x and r into p w and dx.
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
      store(grads + j * kStride, column.backward(j, x, ds, dw));
    }
    column.finish();
  }

  const typename Policy::Args& a_;
  Policy policy_;
  i64 k_width_, v_width_;
  Buffer<float> q_, grad_q_, grad_out_, out_, q_rows_, grad_out_rows_;
  Buffer<float> scores_, grads_, zeros_, spare_;
  Buffer<Vec> offset_, delta_;
  std::unique_ptr<KeySums> continued_;  // of a sequence that an earlier worker opened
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
    [[maybe_unused]] const FlushSubnormals flush;
    workers[w] = std::make_unique<BackwardWorker<Policy>>(a);
    workers[w]->run(cuts[w], cuts[w + 1]);
  });
  for (const auto& worker : workers) worker->add_totals();
}

// The backward pass if there is a gradient, and else the forward pass.
template <class Policy>
void attend(const typename Policy::Args& a, const Pool& pool) {
  a.grad_out ? attention_backward<Policy>(a, pool) : attention_forward<Policy>(a, pool);
}

}  // namespace tpp::TPP_TARGET
