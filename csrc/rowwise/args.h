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
  i64 width_in;
  i64 width;            // of its output
  const float* weight;  // linear: [width, width_in]; norm: [width]; lookup: [entries, width]
  const float* bias;    // linear: [width] or null; norm: [width]
  float* grad_weight;
  float* grad_bias;
  float epsilon;              // norm
  const std::uint8_t* draws;  // drop: [rows, width]
  int dropped;                // drop: a draw below this gives 0
  const float* addend;        // add: [rows, width]
  float* grad_addend;
  const i64* indices;  // lookup: [rows], within the `entries` rows of `weight`
  i64 entries;         // lookup
  i64 frozen;          // lookup: the row that has no gradient
  float low, high;     // clamp
  const float* knots;  // piecewise hazard: [width_in]
  const float* gaps;   // piecewise hazard: [rows]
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
