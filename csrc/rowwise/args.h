// A chain of stages that each row goes through by itself; see ops/rowwise/stages.py.
#pragma once

#include <vector>

#include "common/view.h"

namespace tpp {

// Every array is contiguous. The gradients are null in the forward pass.
struct Stage {
  // A join adds what went into the last fork that is still open.
  enum Kind {
    kLinear,
    kNorm,
    kGelu,
    kDrop,
    kAdd,
    kLookup,
    kLogSoftmax,
    kClamp,
    kPiecewiseHazard,
    kFork,
    kJoin
  };

  Kind kind;
  i64 width_in, width;
  const float *weight, *bias;  // linear: [width, width_in] and [width] or null; norm: both [width]
  float *grad_weight, *grad_bias;
  float epsilon;              // norm
  const std::uint8_t* draws;  // drop: [rows, width]
  int dropped;                // drop: a draw below this gives 0
  const float* addend;        // add: [rows, width]
  float* grad_addend;
  const i64* indices;         // lookup: [rows], within the `entries` rows of `weight`
  i64 entries, frozen;        // lookup: the row `frozen` has no gradient
  float low, high;            // clamp
  const float *knots, *gaps;  // piecewise hazard: [width_in] and [rows]
};

struct RowwiseArgs {
  i64 rows;
  std::vector<Stage> stages;
  const float* x;
  float* out;             // null in the backward pass
  const float* grad_out;  // null in the forward pass
  float* grad_x;
};

}  // namespace tpp
