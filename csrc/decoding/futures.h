// One step of a roll-out, with a history's futures along the lanes. They attend to the history's
// keys as any queries do. The events that they have drawn follow as further tiles, in which each
// lane has its own key.
//
// Beyond forward.h, a policy has begin_lanes(tile, vector, times, marks), in place of `begin_tile`
// for one vector of such a tile. They are [keys][lanes] and [keys][marks][lanes].
#pragma once

#include "attention/forward.h"
#include "decoding/args.h"

namespace tpp::TPP_TARGET {

template <class Policy>
class FuturesWorker : ForwardWorker<Policy> {
  using Base = ForwardWorker<Policy>;

 public:
  FuturesWorker(const typename Policy::Args& args, const Futures& futures)
      : Base(args), args_(args), futures_(futures) {}

  void run(i64 sequence, i64 index) {
    // A future's own events are numbered on from the end of its history.
    const i64 length = args_.range(sequence, 0).end;
    const i32 end = length + futures_.number + 1;
    const Range seen{static_cast<i32>(std::max<i64>(end - futures_.window, 0)), end};
    const Block block(args_, sequence, index, [&](i64) { return seen; });
    store_new_events(block);

    Base::begin(block);
    for (i64 key = seen.first; key < length; key += kTileKeys) {
      Base::attend(Tile(block, key, length));
    }
    for (i64 key = std::max<i64>(seen.first, length); key < end; key += kTileKeys) {
      attend_drawn(Tile(block, key, end), key - length);
    }
    Base::finish(block);
  }

 private:
  // Counts the vectors before that of `step`, in an array with one for each step.
  i64 place(const Block& block, int vector, i64 step) const {
    return (block.first / kLanes + vector) * futures_.steps + step;
  }

  void store_new_events(const Block& block) const {
    const i64 sequence = block.sequence;
    for (int vector = 0; vector < block.vectors; ++vector) {
      const i64 offset = place(block, vector, futures_.number) * kLanes;
      // Lanes without a future repeat the last one.
      const auto future = [&](int l) {
        return block.first + std::min(vector * kLanes + l, block.count - 1);
      };
      for (int l = 0; l < kLanes; ++l) {
        futures_.times.row(sequence)[offset + l] = args_.query_times.row(sequence)[future(l)];
        const i32* marks = futures_.new_marks.row(sequence, future(l));
        for (i64 m = 0; m < futures_.marks; ++m) {
          futures_.old_marks.row(sequence)[offset * futures_.marks + m * kLanes + l] = marks[m];
        }
      }
      const auto store_rows = [&](View<float> drawn, View<const float> given, i64 head, i64 dim) {
        const float* rows[kLanes];
        for (int l = 0; l < kLanes; ++l) rows[l] = given.row(sequence, head, future(l));
        rows_to_lanes(drawn.row(sequence, head) + offset * dim, kLanes, rows, dim, 1);
      };
      for (i64 head = 0; head < args_.key_heads; ++head) {
        store_rows(futures_.k, futures_.new_k, head, args_.dim);
        store_rows(futures_.v, futures_.new_v, head, args_.value_dim);
      }
    }
  }

  // The tile's first key is each future's event number `step`.
  void attend_drawn(const Tile& tile, i64 step) {
    const Block& block = tile.block;
    const i64 sequence = block.sequence;
    for (int vector = 0; vector < block.vectors; ++vector) {
      const i64 offset = place(block, vector, step) * kLanes;
      Base::policy_.begin_lanes(tile, vector, futures_.times.row(sequence) + offset,
                                futures_.old_marks.row(sequence) + offset * futures_.marks);
      for (i64 head = 0; head < args_.heads; ++head) {
        const i64 key_head = args_.key_head(head);
        score(tile, head, vector, futures_.k.row(sequence, key_head) + offset * args_.dim);
        Base::weigh(tile, head, vector);
        sum_values(tile, head, vector,
                   futures_.v.row(sequence, key_head) + offset * args_.value_dim);
      }
    }
  }

  void score(const Tile& tile, i64 head, int vector, const float* keys) const {
    const float* q = Base::q(head) + vector * kLanes;
    float* cells = &Base::tile_[vector * kLanes];
    const i64 dim = args_.dim;
    for (int j = 0; j < tile.rows; ++j, keys += dim * kLanes) {
      const auto term = [&](i64 d) TPP_LAMBDA {
        const Vec query = load(q + d * kTileStride);
        return query * load(keys + d * kLanes);
      };
      Vec even{};
      Vec odd{};
      for (i64 d = 0; d + 1 < dim; d += 2) {
        even += term(d);
        odd += term(d + 1);
      }
      if (dim % 2) even += term(dim - 1);
      store(cells + j * kTileStride, even + odd);
    }
  }

  void sum_values(const Tile& tile, i64 head, int vector, const float* values) const {
    i64 d = 0;
    for (; d + 8 <= args_.value_dim; d += 8) sum_channels<8>(tile, head, vector, values, d);
    for (; d < args_.value_dim; ++d) sum_channels<1>(tile, head, vector, values, d);
  }

  template <int Count>
  TPP_INLINE void sum_channels(const Tile& tile, i64 head, int vector, const float* values,
                               i64 first) const {
    float* out = Base::out(head) + first * kTileStride + vector * kLanes;
    const float* weights = &Base::tile_[vector * kLanes];
    const i64 step = args_.value_dim * kLanes;
    Vec sums[Count];
    TPP_UNROLL
    for (int c = 0; c < Count; ++c) {
      sums[c] = tile.opens_block() ? Vec{} : load(out + c * kTileStride);
    }
    values += first * kLanes;
    for (int j = 0; j < tile.rows; ++j, values += step) {
      const Vec weight = load(weights + j * kTileStride);
      TPP_UNROLL
      for (int c = 0; c < Count; ++c) sums[c] += weight * load(values + c * kLanes);
    }
    TPP_UNROLL
    for (int c = 0; c < Count; ++c) store(out + c * kTileStride, sums[c]);
  }

  const AttentionArgs& args_;
  const Futures& futures_;
};

template <class Policy>
void decode_futures(const typename Policy::Args& args, const Futures& futures, const Pool& pool) {
  const i64 blocks = ceil_div(args.queries, kBlockQueries);
  const double pairs =
      1.0 * args.batch * args.heads * padded(args.queries) * (args.keys + futures.number);
  const i64 workers = pool.workers_for(pairs * (args.dim + args.value_dim + 32), kAttentionGrain);
  WorkQueue queue(args.batch * blocks, workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    FuturesWorker<Policy> pass(args, futures);
    queue.drain(worker, [&](i64 item) { pass.run(item / blocks, item % blocks); });
  });
}

}  // namespace tpp::TPP_TARGET
