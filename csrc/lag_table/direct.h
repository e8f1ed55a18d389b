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

// The nodes at these quarters of the pieces from `first` on.
template <int Nodes>
TPP_INLINE void read_nodes(Vec (&to)[Nodes], const int (&quarters)[Nodes], const LagTableArgs& a,
                           i64 side, i64 first) {
  const i64 count = a.pieces - first;
  for (int n = 0; n < Nodes; ++n)
    to[n] = load_first(a.inputs.row(quarters[n], side) + first, count);
  if (count < kLanes) to[0][count] = a.inputs.row(4, side)[a.pieces - 1];
}

// From the last pieces down, so that the start of the next piece is known.
inline void fit_directly(const LagTableArgs& a, Network<4, false>& network, i64 index, i64 side) {
  float next = 0;
  for (i64 first = a.pieces / kLanes * kLanes; first >= 0; first -= kLanes) {
    read_nodes(network.input(), {0, 1, 2, 3}, a, side, first);
    network.run(a.networks[index]);
    const auto& y = network.output();
    const Vec p = y[1] - y[0], q = y[3] - y[0], r = shifted<1>(y[0], next) - y[0];
    const Vec error = abs(2.0f / 3 * (p + q) - (y[2] - y[0]) - r / 6) / max(splat(1), abs(y[2]));
    Vec c[4] = {y[0], 8 * p - 8.0f / 3 * q + r, 40.0f / 3 * q - 56.0f / 3 * p - 16.0f / 3 * r,
                32.0f / 3 * (p - q) + 16.0f / 3 * r};
    next = y[0][0];
    const i64 at = side * a.pieces + first, count = a.pieces - first;
    float *table = a.table.row(a.networks[index]) + 4 * at, *errors = a.errors.row(index) + at;
    scatter_quads(c, [&](int l, Quad quad) TPP_LAMBDA {
      if (l < count) store(table + 4 * l, quad), errors[l] = error[l];
    });
  }
}

// The middle node only checks the fit, so it has no gradient.
inline void differentiate_directly(const LagTableArgs& a, Network<3, true>& network, i64 index,
                                   i64 side, Vec* sums) {
  const float* grads = a.table.row(a.networks[index]) + 4 * side * a.pieces;
  float before = 0;  // the gradient of the end of the piece before
  for (i64 first = 0; first <= a.pieces; first += kLanes) {
    Vec c[4];
    gather_quads([&](int l) TPP_LAMBDA { return grads + 4 * std::min(first + l, a.pieces - 1); },
                 c);
    for (Vec& x : c) x = only_first(x, a.pieces - first);
    const Vec p = 8 * c[1] - 56.0f / 3 * c[2] + 32.0f / 3 * c[3];
    const Vec q = 40.0f / 3 * c[2] - 8.0f / 3 * c[1] - 32.0f / 3 * c[3];
    const Vec r = c[1] + 16.0f / 3 * (c[3] - c[2]);
    const Vec start = c[0] - p - q - r + shifted<-1>(r, before);
    before = r[kLanes - 1];
    if (!any((start != 0) | (p != 0) | (q != 0))) continue;  // no pair met these pieces
    read_nodes(network.input(), {0, 1, 3}, a, side, first);
    network.run(a.networks[index]);
    network.differentiate(a.networks[index], {start, p, q}, sums);
  }
}

}  // namespace tpp::TPP_TARGET
