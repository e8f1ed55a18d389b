// A stage at work on a block of rows. Inside a block, every row is padded to whole vectors.
#pragma once

#include "common/matrix.h"
#include "rowwise/args.h"

namespace tpp::TPP_TARGET {

constexpr i64 kBlockRows = 48;

struct Rows {
  i64 first, count;
};

// Calls body(offset in a tensor, offset in a block, floats) for each run contiguous in both.
template <class Body>
TPP_INLINE void each_run(Rows rows, i64 width, Body body) {
  if (width == padded(width)) return body(rows.first * width, 0, rows.count * width);
  for (i64 r = 0; r < rows.count; ++r) body((rows.first + r) * width, r * padded(width), width);
}

// One worker's copy of a stage.
class Step {
 public:
  virtual ~Step() = default;
  virtual void forward(Rows rows, const float* in, float* out) = 0;
  // `in` is what `forward` was given, if the stage `reads_input`.
  virtual void backward(Rows rows, const float* in, const float* grad_out, float* grad_in) = 0;
  virtual bool reads_input() const { return false; }
  // Whether `backward` reads what `forward` left in the step.
  virtual bool keeps_forward_state() const { return false; }
  // Adds the gradients of its parameters to the tensors'. Not for two workers at once.
  virtual void add_totals() const {}
};

}  // namespace tpp::TPP_TARGET
