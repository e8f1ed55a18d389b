// Counter-based random numbers: a draw depends on its key alone, never on the thread that makes it.
// U is a 32-bit unsigned integer or a vector of them.
#pragma once

#include "common/view.h"

namespace tpp {

// An integer hash with full avalanche (Wellons's lowbias32 constants). Mirrored in
// ops/attention/dropout.py.
template <class U>
TPP_INLINE U mix(U x) {
  x = (x ^ (x >> 16)) * 0x7feb352du;
  x = (x ^ (x >> 15)) * 0x846ca68bu;
  return x ^ (x >> 16);
}

}  // namespace tpp
