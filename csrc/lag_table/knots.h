// Finds a lag's cubic piece from the float bits of 1 + |lag| / unit.
#pragma once

#include "common/lanes.h"
#include "lag_table/attention_args.h"

namespace tpp::TPP_TARGET {

class Knots {
 public:
  explicit Knots(const TableArgs& a)
      : shift_(23 - a.octave_bits),
        negative_(a.is_signed ? a.pieces / 2 : 0),
        per_unit_(1 / a.unit),
        per_piece_(1.0f / (1 << shift_)),
        top_((Vec)(IVec{} +
                   static_cast<i32>(0x3f800000 + ((a.pieces - negative_) << shift_) - 1))) {}

  // The piece's offset in floats, and the fraction of it.
  TPP_INLINE IVec locate(Vec lag, Vec& fraction) const {
    const IVec bits = (IVec)min(abs(lag) * per_unit_ + 1.0f, top_) - 0x3f800000;
    fraction = to_float(bits & ((1 << shift_) - 1)) * per_piece_;
    return ((bits >> shift_) + ((lag < 0) & negative_)) << 2;
  }

 private:
  i32 shift_, negative_;
  float per_unit_, per_piece_;
  Vec top_;  // the last float inside the table: masked pairs and NaN land there, in bounds
};

}  // namespace tpp::TPP_TARGET
