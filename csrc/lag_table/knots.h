// Finds a lag's cubic piece from the float bits of 1 + |lag| / unit.
#pragma once

#include "common/lanes.h"
#include "lag_table/attention_args.h"

namespace tpp::TPP_TARGET {

class Knots {
 public:
  explicit Knots(const TableArgs& args)
      : shift_(23 - args.octave_bits),
        first_negative_(args.is_signed ? args.pieces / 2 : 0),
        per_unit_(1 / args.unit),
        per_piece_(1.0f / (1 << shift_)),
        top_(last_float_of(args.pieces - first_negative_)) {}

  // Returns the piece's offset in floats, and writes the fraction of the piece.
  TPP_INLINE IVec locate(Vec lag, Vec& fraction) const {
    return locate_size(abs(lag) * per_unit_ + 1.0f, lag < 0, fraction);
  }

  // The same from the lag's size, which is 1 + |lag| / unit.
  TPP_INLINE IVec locate_size(Vec size, IVec is_negative, Vec& fraction) const {
    const IVec bits = (IVec)min(size, top_) - kBitsOfOne;
    fraction = to_float(bits & ((1 << shift_) - 1)) * per_piece_;
    return ((bits >> shift_) + (is_negative & first_negative_)) << 2;
  }

  float largest_size() const { return top_[0]; }

 private:
  TPP_INLINE Vec last_float_of(i64 pieces) const {
    const i32 bits = kBitsOfOne + (pieces << shift_) - 1;
    return (Vec)(IVec{} + bits);
  }

  i32 shift_;           // the bits of a fraction
  i32 first_negative_;  // the first piece of negative lags, or 0
  float per_unit_;
  float per_piece_;
  Vec top_;  // the last float inside the table: masked pairs and NaN land there, in bounds
};

}  // namespace tpp::TPP_TARGET
