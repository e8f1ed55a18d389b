// Fits a network by running it on the nodes of every piece, as ops/lag_table/reference.py does.
// Pieces lie along the lanes. A piece ends where the next one starts, so one more piece stands for
// the end of the last.
#pragma once

#include "lag_table/network.h"

namespace tpp::TPP_TARGET {

// out[lane] = x[lane + By], and `edge` in the lane that has no source.
template <int By>
TPP_INLINE Vec shifted(Vec x, float edge) {
  IVec from;
  TPP_UNROLL
  for (int l = 0; l < kLanes; ++l) from[l] = l + By;
  const IVec has_no_source = (from < 0) | (from >= kLanes);
  return has_no_source ? splat(edge) : pick(x, from);
}

// Reads the nodes at these quarters of each piece, for one vector of pieces from `first`.
template <int Nodes>
TPP_INLINE void read_nodes(Vec (&to)[Nodes], const int (&quarters)[Nodes], const LagTableArgs& args,
                           i64 side, i64 first) {
  const i64 count = args.pieces - first;
  for (int n = 0; n < Nodes; ++n) {
    to[n] = load_first(args.inputs.row(quarters[n], side) + first, count);
  }
  if (count < kLanes) to[0][count] = args.inputs.row(4, side)[args.pieces - 1];
}

// Goes from the last pieces down, so that the start of the next piece is known.
inline void fit_directly(const LagTableArgs& args, Network<4, false>& network, i64 index,
                         i64 side) {
  float next_start = 0;
  for (i64 first = args.pieces / kLanes * kLanes; first >= 0; first -= kLanes) {
    read_nodes(network.input(), {0, 1, 2, 3}, args, side, first);
    network.run(args.networks[index]);
    const auto& y = network.output();
    // The rise from a piece's start to 1/4 of it, to 3/4, and to its end.
    const Vec p = y[1] - y[0];
    const Vec q = y[3] - y[0];
    const Vec r = shifted<1>(y[0], next_start) - y[0];
    const Vec error = abs(2.0f / 3 * (p + q) - (y[2] - y[0]) - r / 6) / max(splat(1), abs(y[2]));
    Vec c[4] = {
        y[0],
        8 * p - 8.0f / 3 * q + r,
        40.0f / 3 * q - 56.0f / 3 * p - 16.0f / 3 * r,
        32.0f / 3 * (p - q) + 16.0f / 3 * r,
    };
    next_start = y[0][0];
    const i64 first_piece = side * args.pieces + first;
    const i64 count = args.pieces - first;
    float* table = args.table.row(args.networks[index]) + 4 * first_piece;
    float* errors = args.errors.row(index) + first_piece;
    scatter_quads(c, [&](int l, Quad quad) TPP_LAMBDA {
      if (l < count) {
        store(table + 4 * l, quad);
        errors[l] = error[l];
      }
    });
  }
}

// The middle node only checks the fit, so it has no gradient.
inline void differentiate_directly(const LagTableArgs& args, Network<3, true>& network, i64 index,
                                   i64 side, Vec* sums) {
  const float* grads = args.table.row(args.networks[index]) + 4 * side * args.pieces;
  float before = 0;  // the gradient of the end of the piece before
  for (i64 first = 0; first <= args.pieces; first += kLanes) {
    Vec c[4];
    const auto address = [&](int l) TPP_LAMBDA {
      const i64 piece = std::min(first + l, args.pieces - 1);
      return grads + 4 * piece;
    };
    gather_quads(address, c);
    for (Vec& x : c) x = only_first(x, args.pieces - first);
    // The gradients of p, q and r in `fit_directly`, from those of the coefficients.
    const Vec p = 8 * c[1] - 56.0f / 3 * c[2] + 32.0f / 3 * c[3];
    const Vec q = 40.0f / 3 * c[2] - 8.0f / 3 * c[1] - 32.0f / 3 * c[3];
    const Vec r = c[1] + 16.0f / 3 * (c[3] - c[2]);
    const Vec start = c[0] - p - q - r + shifted<-1>(r, before);
    before = r[kLanes - 1];
    if (!any((start != 0) | (p != 0) | (q != 0))) continue;  // no pair read these pieces
    read_nodes(network.input(), {0, 1, 3}, args, side, first);
    network.run(args.networks[index]);
    network.differentiate(args.networks[index], {start, p, q}, sums);
  }
}

}  // namespace tpp::TPP_TARGET
