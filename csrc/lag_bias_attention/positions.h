// A bias by position, and one worker's share of its gradient.
//
// The queries of a vector usually have consecutive places, and then read consecutive entries: one
// load. Each head's table has a vector's worth of its end values on both sides for that.
#pragma once

#include <vector>

#include "attention/tiles.h"
#include "lag_table/attention_args.h"

namespace tpp::TPP_TARGET {

// For the decoder: the bias of a sequence's one query, and the keys from `first` on.
inline Vec position_bias_of_keys(const LagBiasArgs& args, i64 sequence, i64 head, i64 first) {
  const i64 distance = *args.places.row(sequence) - first;
  const float* table = args.position_bias.row(head);
  Vec bias;
  for (int l = 0; l < kLanes; ++l) bias[l] = table[clamp(distance - l, 0, args.distances - 1)];
  return bias;
}

class PositionBias {
 public:
  explicit PositionBias(const LagBiasArgs& args)
      : args_(args),
        width_(args.distances + 2 * kLanes),
        table_(args.heads * width_),
        sums_(args.grad_out ? table_.size() : 0),
        totals_(args.grad_out ? args.heads * args.distances : 0) {
    for (i64 head = 0; head < args.heads; ++head) {
      for (i64 n = 0; n < width_; ++n) {
        table_[head * width_ + n] = args.position_bias.row(head)[entry_of(n)];
      }
    }
  }

  void begin_block(const Block& block) {
    const i32* places = args_.places.row(block.sequence) + block.first;
    for (int v = 0; v < block.vectors; ++v) {
      Queries& queries = queries_[v];
      queries = {};
      bool has_first = false;
      for (int l = 0; l < kLanes; ++l) {
        if (!block.sees(v * kLanes + l)) continue;
        queries.places[l] = places[v * kLanes + l];
        if (!has_first) queries.first_place = queries.places[l] - l;
        has_first = true;
        queries.are_consecutive &= queries.places[l] == queries.first_place + l;
      }
    }
  }

  void add_to(Vec* bias, const Tile& tile, i64 head, int vector) const {
    const Queries& queries = queries_[vector];
    const float* table = &table_[head * width_];
    const int rows = tile.vector_rows(vector);
    for (int j = 0; j < rows; ++j) {
      const i64 key = tile.first + j;
      if (queries.are_consecutive) {
        bias[j] += load(table + offset_of(queries.first_place - key));
        continue;
      }
      for (int l = 0; l < kLanes; ++l) bias[j][l] += table[offset_of(queries.places[l] - key)];
    }
  }

  void add_gradient(const Vec* grads, const Tile& tile, i64 head, int vector) {
    const Queries& queries = queries_[vector];
    float* sums = &sums_[head * width_];
    const int rows = tile.vector_rows(vector);
    // Keys that are a vector apart go together, as a load that overlaps the last store would wait.
    for (int first = 0; first < kLanes; ++first) {
      for (int j = first; j < rows; j += kLanes) {
        const i64 key = tile.first + j;
        if (queries.are_consecutive) {
          float* entries = sums + offset_of(queries.first_place - key);
          store(entries, load(entries) + grads[j]);
          continue;
        }
        for (int l = 0; l < kLanes; ++l) sums[offset_of(queries.places[l] - key)] += grads[j][l];
      }
    }
  }

  // Long float32 sums drift, so they move to doubles before they grow long.
  void end_block(const Block& block) {
    pending_pairs_ += i64{block.count} * block.keys.size();
    if (pending_pairs_ < 256 * width_) return;
    add_sums_to(totals_);
    std::fill(sums_.begin(), sums_.end(), 0.0f);
    pending_pairs_ = 0;
  }

  // `totals` is [H, distances].
  void add_gradient_to(std::vector<double>& totals) const {
    add_sums_to(totals);
    for (size_t n = 0; n < totals.size(); ++n) totals[n] += totals_[n];
  }

 private:
  // One vector of them.
  struct Queries {
    i64 places[kLanes] = {};
    i64 first_place = 0;          // of lane 0, if they are consecutive
    bool are_consecutive = true;  // of those that see any key
  };

  // Into a head's widened table.
  i64 offset_of(i64 distance) const { return clamp(distance, -kLanes, args_.distances) + kLanes; }
  // The reverse, into the given table.
  i64 entry_of(i64 offset) const { return clamp(offset - kLanes, 0, args_.distances - 1); }

  void add_sums_to(std::vector<double>& totals) const {
    for (i64 head = 0; head < args_.heads; ++head) {
      for (i64 n = 0; n < width_; ++n) {
        totals[head * args_.distances + entry_of(n)] += sums_[head * width_ + n];
      }
    }
  }

  const LagBiasArgs& args_;
  const i64 width_;
  std::vector<float> table_;
  std::vector<float> sums_;
  std::vector<double> totals_;
  i64 pending_pairs_ = 0;
  Queries queries_[kBlockVectors];
};

}  // namespace tpp::TPP_TARGET
