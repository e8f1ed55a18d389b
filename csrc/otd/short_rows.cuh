// The distance of two short sequences, by the plain table of edits. One row of it fits in a CUDA
// thread's registers, and all threads take the same steps. `Sweep` does neither.
#pragma once

#include <algorithm>

#include "otd/body.h"

#ifdef __CUDA_ARCH__
#define TPP_UNROLL_ON_GPU _Pragma("unroll")
#else
#define TPP_UNROLL_ON_GPU
#endif

namespace tpp::TPP_TARGET {

constexpr int kShortEvents = 32;

inline i64 most_events(const OtdArgs& args) { return std::max(args.a.events, args.b.events); }

// False if a type is out of range, or the times are out of order or not finite.
TPP_INLINE bool is_valid(const Sequence& events, u64 types) {
  bool valid = events.length >= 0;
  double last = -kLargestDouble;
  for (int n = 0; n < events.length; ++n) {
    valid &= static_cast<u64>(events.types[n]) < types && events.times[n] >= last;
    last = events.times[n];
  }
  return valid && last <= kLargestDouble;
}

// A sequence in order of type, and then of time. In that order, no two matches need cross.
template <int Size>
struct ByType {
  double times[Size];
  i32 types[Size];  // padding has one above all others
  int length;

  TPP_INLINE explicit ByType(const Sequence& events) : length(events.length) {
    i32 given[Size];
    TPP_UNROLL_ON_GPU
    for (int n = 0; n < Size; ++n) given[n] = n < length ? events.types[n] : INT32_MAX;
    TPP_UNROLL_ON_GPU
    for (int n = 0; n < Size; ++n) {
      int place = 0;
      TPP_UNROLL_ON_GPU
      for (int other = 0; other < Size; ++other) {
        place += other < n ? given[other] <= given[n] : given[other] < given[n];
      }
      times[place] = n < length ? events.times[n] : 0;
      types[place] = given[n];
    }
  }
};

// As a shift, like `cost`, which is that of leaving an event out.
template <int Columns>
TPP_INLINE double short_distance(const ByType<Columns>& a, const ByType<Columns>& b, double cost) {
  double times[Columns];
  i32 types[Columns];
  double row[Columns];  // from the events of a so far to the first j + 1 of b
  TPP_UNROLL_ON_GPU
  for (int j = 0; j < Columns; ++j) {
    times[j] = b.times[j];
    types[j] = b.types[j];
    row[j] = (j + 1) * cost;
  }
  for (int i = 0; i < a.length; ++i) {
    const double time = a.times[i];
    const i32 type = a.types[i];
    double diagonal = i * cost;
    double left = (i + 1) * cost;
    TPP_UNROLL_ON_GPU
    for (int j = 0; j < Columns; ++j) {
      const double above = row[j];
      const double matched = diagonal + fabs(time - times[j]);
      const double left_out = (above < left ? above : left) + cost;
      left = type == types[j] && matched < left_out ? matched : left_out;
      row[j] = left;
      diagonal = above;
    }
  }
  double distance = a.length * cost;
  TPP_UNROLL_ON_GPU
  for (int j = 0; j < Columns; ++j) distance = j + 1 == b.length ? row[j] : distance;
  return distance;
}

}  // namespace tpp::TPP_TARGET
