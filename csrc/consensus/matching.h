// The cheapest edits of one candidate into every sample.
#pragma once

#include "consensus/median.h"
#include "consensus/places.h"
#include "otd/trace.h"

namespace tpp::TPP_TARGET {

// A worker has one, and uses it for one type after another.
class Matching {
 public:
  explicit Matching(double cost) : cost_(cost) {}

  // The weighted mean OTD of `times`. It leaves the last alignment as it is.
  double risk(const Samples& samples, const Times& times) {
    Doubles saved{};
    for (const SampleBlock& block : samples.blocks) {
      NoTrace none;
      saved += block.weights * (block.is_short() ? fill_short<false>(samples, block, times)
                                                 : fill_long(samples, block, times, none));
    }
    return risk_of(samples, times, saved);
  }

  // The same, and finds each event's partners.
  double align(const Samples& samples, const Times& times) {
    const i64 blocks = samples.blocks.size();
    samples_ = &samples;
    times_ = times;
    grow(partners_, times.size() * blocks);
    grow(choices_, times.size());
    grow(taken_, blocks);
    Doubles saved{};
    for (i64 n = 0; n < blocks; ++n) {
      const SampleBlock& block = samples.blocks[n];
      saved += block.weights * (block.is_short() ? align_short(n) : align_long(n));
    }
    return risk_of(samples, times, saved);
  }

  // Whether the last alignment is of these.
  bool holds(const Samples& samples, const Times& times) const {
    return samples_ == &samples && times_ == times;
  }

  Partners partners(i64 i) const {
    return {partners_.data() + i * samples_->blocks.size(), samples_->blocks};
  }

  // The samples' events that have no partner. They stay until the next call.
  const Unmatched& unmatched() {
    unmatched_.clear();
    for (std::size_t n = 0; n < samples_->blocks.size(); ++n) {
      const SampleBlock& block = samples_->blocks[n];
      const Doubles* columns = &samples_->columns[block.first_column];
      for (int l = 0; l < kDoubleLanes; ++l) {
        if (block.is_short()) {
          const u64 one_per_event = (u64{1} << block.counts[l]) - 1;
          const u64 present = one_per_event << (block.columns - block.counts[l]);
          for (u64 remaining = present & ~taken_[n][l]; remaining;) {
            const int bit = 63 - __builtin_clzll(remaining);
            unmatched_.times.push_back(columns[block.columns - 1 - bit][l]);
            remaining ^= u64{1} << bit;
          }
        } else {
          for (i64 j = 0; j < block.counts[l]; ++j) {
            if (!is_taken_[(block.first_column + j) * kDoubleLanes + l]) {
              unmatched_.times.push_back(columns[j][l]);
            }
          }
        }
        unmatched_.end_sample(block.weights[l]);
      }
    }
    return unmatched_;
  }

 private:
  struct Saving {
    const Doubles* columns;
    double reach;
    TPP_INLINE Doubles operator()(double time, i64 j) const {
      return reach - magnitude(columns[j] - time);
    }
  };

  template <class T>
  static void grow(std::vector<T>& values, std::size_t size) {
    if (values.size() < size) values.resize(size);
  }

  double risk_of(const Samples& samples, const Times& times, Doubles saved) const {
    return cost_ * (times.size() * samples.total_weight + samples.mean_count) - total_of(saved);
  }

  Saving saving_of(const Samples& samples, const SampleBlock& block) const {
    return {&samples.columns[block.first_column], 2 * cost_};
  }

  template <bool Traced>
  TPP_INLINE Doubles fill_short(const Samples& samples, const SampleBlock& block,
                                const Times& times) {
    return fill_short_table<Traced>(times.data(), times.size(), block.columns,
                                    saving_of(samples, block), choices_.data());
  }

  template <class Tracer>
  Doubles fill_long(const Samples& samples, const SampleBlock& block, const Times& times,
                    Tracer& trace) {
    grow(best_, block.columns + 1);
    return fill_table(times.data(), times.size(), samples.band(block, 2 * cost_), best_.data(),
                      saving_of(samples, block), trace);
  }

  TPP_INLINE Doubles align_short(i64 n) {
    const SampleBlock& block = samples_->blocks[n];
    const i64 rows = times_.size();
    const i64 width = block.columns;
    const i64 blocks = samples_->blocks.size();
    const Doubles saved = fill_short<true>(*samples_, block, times_);
    Columns* matched = choices_.data();
    taken_[n] = walk_short_table(matched, rows, width);
    const Doubles* columns = &samples_->columns[block.first_column];
    Doubles* partners = partners_.data() + n;
    for (i64 i = 0; i < rows; ++i) {
      const u64* sets = reinterpret_cast<const u64*>(matched + i);
      double* found = reinterpret_cast<double*>(partners + i * blocks);
      TPP_UNROLL
      for (int l = 0; l < kDoubleLanes; ++l) found[l] = columns[column_of(sets[l], width)][l];
    }
    return saved;
  }

  Doubles align_long(i64 n) {
    const SampleBlock& block = samples_->blocks[n];
    const i64 blocks = samples_->blocks.size();
    trace_.clear();
    const Doubles saved = fill_long(*samples_, block, times_, trace_);
    for (std::size_t i = 0; i < times_.size(); ++i) partners_[i * blocks + n] = Doubles{} + kNever;
    grow(is_taken_, (block.first_column + block.columns) * kDoubleLanes);
    char* is_taken = &is_taken_[block.first_column * kDoubleLanes];
    std::fill_n(is_taken, block.columns * kDoubleLanes, false);
    const Doubles* columns = &samples_->columns[block.first_column];
    Doubles* partners = partners_.data() + n;
    for (int l = 0; l < kDoubleLanes && block.counts[l]; ++l) {
      trace_.walk(l, [=](i64 i, i64 j) {
        reinterpret_cast<double*>(partners + i * blocks)[l] = columns[j][l];
        is_taken[j * kDoubleLanes + l] = true;
      });
    }
    return saved;
  }

  double cost_;
  const Samples* samples_ = nullptr;  // of the last alignment
  Times times_;
  std::vector<Doubles> partners_;  // [event][block]
  std::vector<Columns> taken_;     // for each short block
  std::vector<char> is_taken_;     // [column][lane], for the others
  Unmatched unmatched_;
  std::vector<Columns> choices_;
  std::vector<Doubles> best_;
  Trace trace_;
};

}  // namespace tpp::TPP_TARGET
