// The working memory of a team that solves one group.
#pragma once

#include "consensus/args.h"

namespace tpp::TPP_TARGET {

// A column for each sample, so that neighbouring threads read neighbouring values.
template <class T>
struct BySample {
  T* data;
  int samples;

  TPP_INLINE T& operator()(int row, int sample) const { return data[row * samples + sample]; }
};

// A type's events, in order of time.
struct Answer {
  double* times;
  int count;
  double risk;
};

// One type's answer, and the best that were found with one event more and one fewer.
struct Part {
  i64 type;
  Answer current;
  Answer more;
  Answer fewer;
};

// Where the best matching of some events with the first of a sample's comes from.
enum class Step : char { kSkipEvent, kSkipOfSample, kMatch };

class TeamMemory {
 public:
  static constexpr int kAnswersPerPart = 3;

  // Without a `start`, it only counts its `bytes`.
  TPP_INLINE TeamMemory(const ConsensusArgs& args, char* start) : start_(start) {
    const int samples = args.samples;
    const int events = args.events;
    // Past 3 N events, an answer's risk is above that of any sample.
    capacity = (args.wanted > 3 * events ? args.wanted : 3 * events) + 2;
    parts = take<Part>(args.most_types);
    times_of_parts = take<double>(args.most_types * kAnswersPerPart * capacity);
    trial = take<double>(capacity);
    sorted = take<double>(capacity);
    event_savings = take<double>(capacity);
    times = {take<double>(events * samples), samples};
    counts = take<int>(samples);
    saved = {take<double>(events * samples), samples};
    steps = {take<Step>(capacity * events * samples), samples};
    partners = {take<double>(capacity * samples), samples};
    unmatched = {take<double>(events * samples), samples};
    unmatched_counts = take<int>(samples);
    place_savings = {take<double>(events * samples), samples};
  }

  i64 bytes = 0;
  int capacity;  // of an answer
  Part* parts;
  double* times_of_parts;
  double* trial;   // the events that are being refined
  double* sorted;  // the same, in order
  double* event_savings;
  // The samples' events of one type.
  BySample<double> times;
  int* counts;
  // The latest alignment.
  BySample<double> saved;  // one row of the table of what a matching saves
  BySample<Step> steps;
  BySample<double> partners;  // of each event: a time, or infinity
  BySample<double> unmatched;
  int* unmatched_counts;
  BySample<double> place_savings;  // of a new event at each unmatched one

 private:
  static constexpr i64 kAlignment = 128;

  template <class T>
  TPP_INLINE T* take(i64 count) {
    T* taken = start_ ? reinterpret_cast<T*>(start_ + bytes) : nullptr;
    bytes += ceil_div(count * sizeof(T), kAlignment) * kAlignment;
    return taken;
  }

  char* start_;
};

}  // namespace tpp::TPP_TARGET
