// One step of a roll-out, with a history's futures along the lanes. They meet the history's keys as
// any queries do. Their own events then follow as further tiles, in which each lane has its own
// key.
//
// Beyond forward.h, a policy has begin_lanes(tile, v, times, marks), in place of `begin_tile` for
// one vector of such a tile. They are [keys][lanes] and [keys][marks][lanes].
#pragma once

#include "attention/forward.h"
#include "decoding/args.h"

namespace tpp::TPP_TARGET {

template <class Policy>
class FuturesWorker : ForwardWorker<Policy> {
  using Base = ForwardWorker<Policy>;

 public:
  FuturesWorker(const typename Policy::Args& a, const Futures& f) : Base(a), a_(a), f_(f) {}

  void run(i64 b, i64 index) {
    // A future's own events are numbered on from the end of its history.
    const i64 length = a_.range(b, 0).end;
    const i32 end = length + f_.number + 1;
    const Range seen{static_cast<i32>(std::max<i64>(end - f_.window, 0)), end};
    const Block block(a_, b, index, [&](i64) { return seen; });
    keep_new_events(block);

    Base::begin(block);
    for (i64 key = seen.first; key < length; key += kTileKeys)
      Base::attend(Tile(block, key, length));
    for (i64 key = std::max<i64>(seen.first, length); key < end; key += kTileKeys) {
      attend_drawn(Tile(block, key, end), key - length);
    }
    Base::finish(block);
  }

 private:
  // Counts the vectors before that of `step`, in an array with one for each step.
  i64 place(const Block& block, int v, i64 step) const {
    return (block.first / kLanes + v) * f_.steps + step;
  }

  void keep_new_events(const Block& block) const {
    const i64 b = block.sequence;
    for (int v = 0; v < block.vectors; ++v) {
      const i64 at = place(block, v, f_.number) * kLanes;
      // Lanes without a future repeat the last one.
      const auto future = [&](int l) {
        return block.first + std::min(v * kLanes + l, block.count - 1);
      };
      for (int l = 0; l < kLanes; ++l) {
        f_.times.row(b)[at + l] = a_.query_times.row(b)[future(l)];
        const i32* marks = f_.new_marks.row(b, future(l));
        for (i64 m = 0; m < f_.marks; ++m)
          f_.old_marks.row(b)[at * f_.marks + m * kLanes + l] = marks[m];
      }
      const auto keep = [&](View<float> drawn, View<const float> given, i64 head, i64 dim) {
        const float* rows[kLanes];
        for (int l = 0; l < kLanes; ++l) rows[l] = given.row(b, head, future(l));
        rows_to_lanes(drawn.row(b, head) + at * dim, kLanes, rows, dim, 1);
      };
      for (i64 head = 0; head < a_.key_heads; ++head) {
        keep(f_.k, f_.new_k, head, a_.dim);
        keep(f_.v, f_.new_v, head, a_.value_dim);
      }
    }
  }

  // The tile's first key is each future's event number `step`.
  void attend_drawn(const Tile& tile, i64 step) {
    const Block& block = tile.block;
    const i64 b = block.sequence;
    for (int v = 0; v < block.vectors; ++v) {
      const i64 at = place(block, v, step) * kLanes;
      Base::policy_.begin_lanes(tile, v, f_.times.row(b) + at, f_.old_marks.row(b) + at * f_.marks);
      for (i64 h = 0; h < a_.heads; ++h) {
        const i64 key_head = a_.key_head(h);
        score(tile, h, v, f_.k.row(b, key_head) + at * a_.dim);
        Base::weigh(tile, h, v);
        sum_values(tile, h, v, f_.v.row(b, key_head) + at * a_.value_dim);
      }
    }
  }

  void score(const Tile& tile, i64 head, int v, const float* keys) const {
    const float* q = Base::q(head) + v * kLanes;
    float* cells = &Base::tile_[v * kLanes];
    const i64 dim = a_.dim;
    for (int j = 0; j < tile.rows; ++j, keys += dim * kLanes) {
      const auto term = [&](i64 d)
                            TPP_LAMBDA { return load(q + d * kStride) * load(keys + d * kLanes); };
      Vec even{}, odd{};
      for (i64 d = 0; d + 1 < dim; d += 2) even += term(d), odd += term(d + 1);
      if (dim % 2) even += term(dim - 1);
      store(cells + j * kStride, even + odd);
    }
  }

  void sum_values(const Tile& tile, i64 head, int v, const float* values) const {
    i64 d = 0;
    for (; d + 8 <= a_.value_dim; d += 8) sum_channels<8>(tile, head, v, values, d);
    for (; d < a_.value_dim; ++d) sum_channels<1>(tile, head, v, values, d);
  }

  template <int Count>
  TPP_INLINE void sum_channels(const Tile& tile, i64 head, int v, const float* values,
                               i64 first) const {
    float* out = Base::out(head) + first * kStride + v * kLanes;
    const float* weights = &Base::tile_[v * kLanes];
    const i64 step = a_.value_dim * kLanes;
    Vec sums[Count];
    TPP_UNROLL
    for (int c = 0; c < Count; ++c) sums[c] = tile.opens_block() ? Vec{} : load(out + c * kStride);
    values += first * kLanes;
    for (int j = 0; j < tile.rows; ++j, values += step) {
      const Vec weight = load(weights + j * kStride);
      TPP_UNROLL
      for (int c = 0; c < Count; ++c) sums[c] += weight * load(values + c * kLanes);
    }
    TPP_UNROLL
    for (int c = 0; c < Count; ++c) store(out + c * kStride, sums[c]);
  }

  const AttentionArgs& a_;
  const Futures& f_;
};

template <class Policy>
void decode_futures(const typename Policy::Args& a, const Futures& f, const Pool& pool) {
  const i64 blocks = ceil_div(a.queries, kBlockQueries);
  const double pairs = 1.0 * a.batch * a.heads * padded(a.queries) * (a.keys + f.number);
  const i64 workers = pool.workers_for(pairs * (a.dim + a.value_dim + 32), kAttentionGrain);
  WorkQueue work(a.batch * blocks, workers);
  pool.run(workers, [&](i64 w) {
    const FlushSubnormals flush;
    FuturesWorker<Policy> worker(a, f);
    work.drain(w, [&](i64 item) { worker.run(item / blocks, item % blocks); });
  });
}

}  // namespace tpp::TPP_TARGET
