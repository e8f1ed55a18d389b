// What a CPU worker and a CUDA thread both run.
#pragma once

#include "thinning/families.h"
#include "thinning/readout.h"

namespace tpp::TPP_TARGET {

// Draws [first, last) of the B x S, row by row.
template <class Intensity>
TPP_INLINE void draw_range(const ThinningArgs& a, i64 first, i64 last, float* scratch) {
  for (i64 row = first / a.samples, sample = first % a.samples; first < last; ++row, sample = 0) {
    const Intensity intensity(a, row, scratch);
    const Stretch stretch(*a.start.row(row), *a.horizon.row(row));
    for (; sample < a.samples && first < last; ++sample, ++first) {
      const Draw draw = intensity.draw(stretch, RandomStream(*a.seed.data, row, sample));
      a.out_gaps.row(row)[sample] = draw.gap;
      a.out_types.row(row)[sample] = draw.type;
    }
  }
}

template <class T>
struct Tag {
  using type = T;
};

// Calls use(Tag<the class of the family>).
template <class Use>
void with_family(int family, Use use) {
  switch (family) {
    case kSoftplusLinear:
      return use(Tag<Monotone<kSoftplusLinear>>{});
    case kExpLinear:
      return use(Tag<Monotone<kExpLinear>>{});
    case kExpDecay:
      return use(Tag<Monotone<kExpDecay>>{});
    case kSoftplusDecay:
      return use(Tag<Monotone<kSoftplusDecay>>{});
    case kSteps:
      return use(Tag<Steps>{});
    case kReadout:
      return use(Tag<Readout>{});
  }
}

}  // namespace tpp::TPP_TARGET
