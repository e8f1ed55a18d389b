// Counter-based random numbers: a draw depends on its key alone, never on the thread that makes it.
#pragma once

#include <cmath>

#include "common/view.h"

namespace tpp {

// An integer hash with full avalanche (Wellons's lowbias32 constants). Mirrored in
// ops/attention/dropout.py. U is a 32-bit unsigned integer or a vector of them.
template <class U>
TPP_INLINE U mix(U x) {
  x = (x ^ (x >> 16)) * 0x7feb352du;
  x = (x ^ (x >> 15)) * 0x846ca68bu;
  return x ^ (x >> 16);
}

// SplitMix64, started from a hash of the key. Mirrored in ops/thinning/random.py.
class RandomStream {
 public:
  TPP_INLINE RandomStream(u64 seed, u64 row, u64 sample)
      : state_(scramble(scramble(seed + row * kGolden) + sample * kGolden)) {}

  // In (0, 1).
  TPP_INLINE double uniform() {
    state_ += kGolden;
    const i64 top_52_bits = scramble(state_) >> 12;
    return (top_52_bits + 0.5) * 0x1p-52;
  }
  TPP_INLINE double exponential() { return -log(uniform()); }

 private:
  static constexpr u64 kGolden = 0x9e3779b97f4a7c15;

  TPP_INLINE static u64 scramble(u64 x) {
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
    x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
    return x ^ (x >> 31);
  }

  u64 state_;
};

}  // namespace tpp
