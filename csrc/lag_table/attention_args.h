// The arguments of the attentions that read a table of phi.
#pragma once

#include <cmath>
#include <vector>

#include "attention/args.h"

namespace tpp {

// How smooth a table is, in the windows of lags that start in one octave. See smoothness.h.
struct Octave {
  bool is_rough = false;
  double cubic_span = HUGE_VAL;  // the longest interval of lags on which a cubic is enough
};

struct TableArgs : AttentionArgs {
  View<const i32> query_types;  // [B, Lq]
  View<const i32> key_types;    // [B, L]
  // Contiguous [kernels, H, K, pieces, 4]. One kernel, or one each for query, key and value.
  // A signed table holds the pieces of negative lags in its second half.
  const float* table;
  float* grad_table;  // null in the forward pass
  i64 kernels;
  i64 types;
  i64 pieces;
  int octave_bits;  // an octave has 2^octave_bits pieces
  float unit;
  bool is_signed;

  float far_tolerance;  // 0 where all tiles are to be near
  double reach;         // the table need not be right past this |lag|
  // [sides, octaves], once `with_smoothness` has found it. Empty where all tiles are near.
  std::vector<Octave> octaves;

  // Sizes in floats.
  i64 type_size() const { return pieces * 4; }
  i64 head_size() const { return types * type_size(); }
  i64 kernel_size() const { return heads * head_size(); }

  i32 within_table(i32 type) const { return clamp(type, 0, types - 1); }
};

struct LagBiasArgs : TableArgs {
  bool is_silu;

  // Query i and key j read the entry places[i] - j, or the nearest one. Null without such a bias.
  View<const float> position_bias;  // [H, distances]
  View<float> grad_position_bias;
  View<const i32> places;  // [B, Lq]
  i64 distances;
};

}  // namespace tpp
