// Reads the cubic pieces of one kernel of one head, and adds gradients to them, lane by lane.
#pragma once

#include "common/lanes.h"

namespace tpp::TPP_TARGET {

// Neighbouring lanes often add to the same piece. Separate copies of the table's gradient save
// each from waiting for the other's store.
constexpr int kCopies = 2;

// Offsets count floats, as `Knots::locate` gives them.
struct Pieces {
  const float* table;
  float* sums;  // null in the forward pass

  TPP_INLINE void gather(const IVec& offsets, Vec (&coefficients)[4]) const {
    const float* from = table;
    gather_quads([&](int l) TPP_LAMBDA { return from + offset(offsets, l); }, coefficients);
  }

  TPP_INLINE void scatter(const IVec& offsets, Vec (&powers)[4]) const {
    float* to = sums;
    scatter_quads(powers, [&](int l, Quad quad) TPP_LAMBDA {
      float* piece = to + i64{offset(offsets, l)} * kCopies + l % kCopies * 4;
      store(piece, load<Quad>(piece) + quad);
    });
  }

  TPP_INLINE void read(const IVec* offsets, const Vec* fractions, int count, Vec* phi) const {
    for (int n = 0; n < count; ++n) {
      Vec coefficients[4];
      gather(offsets[n], coefficients);
      phi[n] = cubic(coefficients, fractions[n]);
    }
  }

  TPP_INLINE void add(const IVec* offsets, const Vec* fractions, int count,
                      const Vec* grads) const {
    for (int n = 0; n < count; ++n) {
      const Vec fraction = fractions[n];
      const Vec x = grads[n];
      const Vec linear = x * fraction;
      const Vec square = linear * fraction;
      Vec powers[4] = {x, linear, square, square * fraction};
      scatter(offsets[n], powers);
    }
  }

 private:
  // Offsets are read one by one from memory, which is cheaper than taking a register apart.
  TPP_INLINE static u32 offset(const IVec& offsets, int l) {
    return reinterpret_cast<const volatile i32*>(&offsets)[l];
  }
};

}  // namespace tpp::TPP_TARGET
