// The part of thinning that a CPU worker and a CUDA thread both run.
#pragma once

#include "thinning/families.h"
#include "thinning/readout.h"

namespace tpp::TPP_TARGET {

// Makes the draws numbered [first, last), of the B x S that are counted row by row.
//
// A caller that does not look at the draws before it uses them gives `nan_flag`. A NaN rate then
// sets that to 1, and gives a NaN gap and the type 0, which is safe as an index.
template <class Intensity>
TPP_INLINE void draw_range(const ThinningArgs& args, i64 first, i64 last, float* scratch) {
  i64 sample = first % args.samples;
  for (i64 row = first / args.samples; first < last; ++row) {
    const Intensity intensity(args, row, scratch);
    const Stretch stretch(*args.start.row(row), *args.horizon.row(row));
    for (; sample < args.samples && first < last; ++sample, ++first) {
      Draw draw = intensity.draw(stretch, RandomStream(*args.seed.data, row, sample));
      if (draw.type == kInvalid && args.nan_flag) {
        *args.nan_flag.data = 1;
        draw = {NAN, 0};
      }
      args.out_gaps.row(row)[sample] = draw.gap;
      args.out_types.row(row)[sample] = draw.type;
    }
    sample = 0;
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
