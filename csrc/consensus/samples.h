// The events of one type in all samples of a group, laid out with the samples along the lanes.
#pragma once

#include <vector>

#include "consensus/doubles.h"
#include "otd/short_table.h"
#include "otd/table.h"

namespace tpp::TPP_TARGET {

using Times = std::vector<double>;

// The times of each sample, one sample after another.
struct SampleTimes {
  Times times;
  std::vector<i32> counts;
};

// One vector of samples.
struct SampleBlock {
  Doubles weights;
  i64 columns;       // the most events that any of them has
  i64 first_column;  // in `Samples::columns`
  i32 counts[kDoubleLanes];

  bool is_short() const { return columns <= kShortColumns; }
};

// Samples of similar counts share a block, so that little of it is padding. Empty ones are in none.
class Samples {
 public:
  Samples(const SampleTimes& sample_times, const double* weights) {
    const std::vector<i32> places = places_by_count(sample_times.counts);
    blocks.resize(ceil_div(present_, kDoubleLanes));
    for (std::size_t s = 0; s < places.size(); ++s) {
      const i32 count = sample_times.counts[s];
      total_weight += weights[s];
      mean_count += weights[s] * count;
      if (!count) continue;
      SampleBlock& block = blocks[places[s] / kDoubleLanes];
      block.weights[places[s] % kDoubleLanes] = weights[s];
      block.counts[places[s] % kDoubleLanes] = count;
    }
    i64 used = 0;
    for (SampleBlock& block : blocks) {
      block.columns = block.counts[0];
      block.first_column = used + 1;
      used += block.columns + 1;
    }
    columns.assign(used, Doubles{} + kNever);
    const double* time = sample_times.times.data();
    for (std::size_t s = 0; s < places.size(); ++s) {
      for (i64 j = 0; j < sample_times.counts[s]; ++j) {
        const SampleBlock& block = blocks[places[s] / kDoubleLanes];
        columns[block.first_column + j][places[s] % kDoubleLanes] = *time++;
      }
    }
    find_bands();
  }

  // Only for a block that is not short.
  Band band(const SampleBlock& block, double reach) const {
    Band band;
    band.earliest = &earliest_[block.first_column];
    band.latest = &latest_[block.first_column];
    band.columns = block.columns;
    band.reach = reach;
    return band;
  }

  std::vector<SampleBlock> blocks;  // the longest first
  std::vector<Doubles> columns;     // kNever in the padding, and in each block's column -1
  double total_weight = 0;
  double mean_count = 0;

 private:
  // Where each sample stands, if those with the most events come first.
  std::vector<i32> places_by_count(const std::vector<i32>& counts) {
    std::vector<i32> next(*std::max_element(counts.begin(), counts.end()) + 1);
    std::vector<i32> places(counts.size());
    for (const i32 count : counts) ++next[count];
    for (i64 count = next.size() - 1; count > 0; --count) {
      present_ += std::exchange(next[count], present_);
    }
    for (std::size_t s = 0; s < counts.size(); ++s) places[s] = next[counts[s]]++;
    return places;
  }

  void find_bands() {
    for (const SampleBlock& block : blocks) {
      if (block.is_short()) return;
      earliest_.resize(block.first_column + block.columns, kNever);
      latest_.resize(block.first_column + block.columns);
      double latest = -kNever;  // it must not fall where a sample ends: the band only moves forward
      for (i64 n = block.first_column; n < block.first_column + block.columns; ++n) {
        for (int l = 0; l < kDoubleLanes; ++l) {
          const double time = columns[n][l];
          earliest_[n] = std::min(earliest_[n], time);
          if (time < kNever) latest = std::max(latest, time);
        }
        latest_[n] = latest;
      }
    }
  }

  i32 present_ = 0;  // samples that are not empty
  Times earliest_;
  Times latest_;
};

}  // namespace tpp::TPP_TARGET
