// Reads phi from its cubic pieces for a column of pairs, and adds gradients back to the pieces.
//
// In general each lane has its own piece, at the cost of a load or a store per lane. Far from the
// diagonal pieces are wide, and two shortcuts apply:
//   queries  each lane stays within two pieces over a run of keys, so these sit in registers;
//   keys     all lanes share the key's type and a few adjacent pieces, so one load is enough.
#pragma once

#include "attention/tiles.h"
#include "lag_table/pieces.h"

namespace tpp::TPP_TARGET {

// Where the pairs of one vector of queries fall in a head's table. Offsets count floats.
struct Places {
  static constexpr int kWindow = kLanes / 4;  // pieces in one vector
  static constexpr int kMaxSpread = 4;        // this many pieces under one key are no shortcut

  IVec query[kTileKeys];
  IVec key[kTileKeys];
  Vec fraction[kTileKeys];
  i32 lowest[kTileKeys];    // of `key`, if spread < kMaxSpread
  i32 run_ends[kTileKeys];  // over a run, a lane is at its first piece or at its last

  // The lanes under one key that share a piece.
  struct Group {
    i32 row;
    i32 offset;
  };
  Group groups[kTileKeys * kMaxSpread];
  int rows;
  int runs;         // 0 without the shortcut for queries
  int spread;       // the most pieces that a lane lies above `lowest`
  int group_count;  // 0 without the shortcut for the keys' gradients

  void drop_shortcuts() {
    runs = 0;
    group_count = 0;
    spread = kMaxSpread;
  }

  // `last_window` is the last offset at which a vector can be loaded; negative if there is none.
  void find_shortcuts(i32 last_window, bool for_queries) {
    drop_shortcuts();
    const auto distance = [&](int from, int to) { return abs(to_float(query[from] - query[to])); };
    if (rows < 8 || any(distance(0, rows - 1) > 4.0f * (rows / 3))) return;
    if (for_queries) find_runs();
    if (last_window >= 0) find_spread(last_window);
  }

  // Within one sign of the lag, pieces move one way, so a step of one leaves two pieces.
  void find_runs() {
    for (int first = 0; first < rows;) {
      IVec low = query[first];
      IVec high = low;
      int j = first + 1;
      for (; j < rows; ++j) {
        low = query[j] < low ? query[j] : low;
        high = query[j] > high ? query[j] : high;
        const IVec is_too_wide = high - low > 4;
        const IVec has_returned = (query[j] == query[first]) & (high != low);
        if (any(is_too_wide | has_returned)) break;
      }
      run_ends[runs++] = j;
      first = j;
    }
  }

  void find_spread(i32 last_window) {
    UVec widest{};
    for (int j = 0; j < rows; ++j) {
      lowest[j] = std::min({key[j][0], key[j][kLanes - 1], last_window});
      const UVec above = (UVec)(key[j] - lowest[j]);
      widest = above > widest ? above : widest;
    }
    widest = widest > 4u * kMaxSpread ? UVec{} + 4 * kMaxSpread : widest;
    spread = largest(to_float((IVec)widest)) / 4;
  }

  // After `find_shortcuts`, for the backward pass. None if they are too many to save work.
  void find_groups() {
    if (spread >= kMaxSpread) return;
    int count = 0;
    for (int step = 0; step <= 4 * spread; step += 4) {
      for (int j = 0; j < rows; ++j) {
        groups[count] = {j, lowest[j] + step};
        count += any(key[j] == lowest[j] + step);
      }
    }
    if (count <= rows * kLanes / 4) group_count = count;
  }
};

// One kernel of one head, on a near tile.
class NearLookup {
 public:
  NearLookup(const Places& places, Pieces pieces) : places_(places), pieces_(pieces) {}

  TPP_INLINE void read_queries(Vec* phi) const {
    if (!places_.runs) return read_each(places_.query, phi);
    for (int run = 0, j = 0; run < places_.runs; ++run) {
      const int end = places_.run_ends[run];
      const IVec opening = places_.query[j];
      Vec early[4];
      Vec late[4];
      pieces_.gather(places_.query[j], early);
      pieces_.gather(places_.query[end - 1], late);
      for (; j < end; ++j) {
        const IVec is_early = places_.query[j] == opening;
        const auto coefficient = [&](int n) TPP_LAMBDA { return is_early ? early[n] : late[n]; };
        phi[j] = cubic({coefficient(0), coefficient(1), coefficient(2), coefficient(3)},
                       places_.fraction[j]);
      }
    }
  }

  TPP_INLINE void read_keys(Vec* phi) const {
    if (places_.spread >= Places::kWindow) return read_each(places_.key, phi);
    for (int j = 0; j < places_.rows; ++j) {
      const Vec window = load(pieces_.table + places_.lowest[j]);
      const IVec index = places_.key[j] - places_.lowest[j];
      const auto coefficient = [&](int n) TPP_LAMBDA { return pick(window, index + n); };
      phi[j] = cubic({coefficient(0), coefficient(1), coefficient(2), coefficient(3)},
                     places_.fraction[j]);
    }
  }

  TPP_INLINE void add_to_queries(const Vec* grads) const {
    if (!places_.runs) return add_each(places_.query, grads);
    for (int run = 0, j = 0; run < places_.runs; ++run) {
      const int first = j;
      const int end = places_.run_ends[run];
      const IVec opening = places_.query[first];
      Vec early[4] = {};
      Vec late[4] = {};
      for (; j < end; ++j) {
        const IVec is_early = places_.query[j] == opening;
        add_powers(early, keep(is_early, grads[j]), places_.fraction[j]);
        add_powers(late, keep(~is_early, grads[j]), places_.fraction[j]);
      }
      pieces_.scatter(places_.query[first], early);
      pieces_.scatter(places_.query[end - 1], late);
    }
  }

  TPP_INLINE void add_to_keys(const Vec* grads) const {
    if (!places_.group_count) return add_each(places_.key, grads);
    for (int n = 0, count = places_.group_count; n < count; ++n) {
      const auto [j, offset] = places_.groups[n];
      const Vec fraction = places_.fraction[j];
      const Vec x = keep(places_.key[j] == offset, grads[j]);
      const Vec linear = x * fraction;
      const Vec square = linear * fraction;
      float* piece = pieces_.sums + i64{offset} * kCopies;
      store(piece, load<Quad>(piece) + sum_each({x, linear, square, square * fraction}));
    }
  }

 private:
  // sums[n] += x fraction^n
  TPP_INLINE static void add_powers(Vec (&sums)[4], Vec x, Vec fraction) {
    const Vec square = fraction * fraction;
    sums[0] += x;
    sums[1] += x * fraction;
    sums[2] += x * square;
    sums[3] += x * (square * fraction);
  }

  TPP_INLINE void read_each(const IVec* offsets, Vec* phi) const {
    pieces_.read(offsets, places_.fraction, places_.rows, phi);
  }

  TPP_INLINE void add_each(const IVec* offsets, const Vec* grads) const {
    pieces_.add(offsets, places_.fraction, places_.rows, grads);
  }

  const Places& places_;
  const Pieces pieces_;
};

}  // namespace tpp::TPP_TARGET
