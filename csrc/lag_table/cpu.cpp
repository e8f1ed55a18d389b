// The table of a LagKernel in one pass, and its gradient in another. The fit is that of
// ops/lag_table/reference.py. Pieces lie along the lanes, and a piece's nodes go together.
#include "common/gelu.h"
#include "common/threads.h"
#include "common/vector_math.h"
#include "lag_table/args.h"

namespace tpp::TPP_TARGET {
namespace {

// A piece ends where the next one starts, so one more piece stands for the end of the last.
// The backward pass keeps slopes, and leaves the middle node out.
template <bool Backward>
class Network {
 public:
  static constexpr int kNodes = Backward ? 3 : 4;
  using Unit = Vec[kNodes];

  explicit Network(const LagTableArgs& a)
      : a_(a),
        layers_(a.weights.size()),
        units_((layers_ + 1) * a.width),
        slopes_(layers_ * a.width),
        grads_(2 * a.width) {}

  i64 fan_in(i64 layer) const { return layer == 0 ? 1 : a_.width; }
  i64 fan_out(i64 layer) const { return layer + 1 == layers_ ? 1 : a_.width; }

  const Unit& run(i64 network, i64 side, i64 first) {
    const i64 width = a_.width, count = a_.pieces - first;
    for (int n = 0; n < kNodes; ++n) {
      units_[0][n] = load_first(a_.inputs.row(n + (Backward && n == 2), side) + first, count);
    }
    if (count < kLanes) units_[0][0][count] = a_.inputs.row(4, side)[a_.pieces - 1];
    for (i64 layer = 0; layer < layers_; ++layer) {
      const float *weight = a_.weights[layer].row(network), *bias = a_.biases[layer].row(network);
      Unit *in = &units_[layer * width], *out = in + width, *slopes = &slopes_[layer * width];
      const i64 inputs = fan_in(layer), outputs = fan_out(layer);
      for (i64 o = 0; o < outputs; ++o)
        combine(out[o], bias[o], weight + o * inputs, 1, in, inputs);
      if (layer + 1 == layers_) break;
      float* values = reinterpret_cast<float*>(out);
      gelu<Backward>(values, values, reinterpret_cast<Vec*>(slopes), outputs * kNodes);
    }
    return units_[layers_ * width];
  }

  // After `run`. Adds to `sums`: from the last layer back, each unit's weights and then its bias.
  void differentiate(i64 network, const Unit& grad, Vec* sums) {
    const i64 width = a_.width;
    Unit *out = &grads_[0], *in = out + width;
    std::copy_n(grad, kNodes, out[0]);
    for (i64 layer = layers_ - 1;; --layer, std::swap(out, in)) {
      const Unit* units = &units_[layer * width];
      const i64 inputs = fan_in(layer), outputs = fan_out(layer);
      for (i64 o = 0; o < outputs; ++o) {
        const Vec a = out[o][0], b = out[o][1], c = out[o][2];
        for (const Unit* x = units; x < units + inputs; ++x, ++sums) {
          *sums = *sums + a * (*x)[0] + b * (*x)[1] + c * (*x)[2];
        }
        *sums++ += a + b + c;
      }
      if (layer == 0) return;
      const float* weight = a_.weights[layer].row(network);
      const Unit* slopes = &slopes_[(layer - 1) * width];
      for (i64 i = 0; i < inputs; ++i) {
        Unit x;
        combine(x, 0, weight + i, inputs, out, outputs);
        TPP_UNROLL
        for (int n = 0; n < kNodes; ++n) in[i][n] = x[n] * slopes[i][n];
      }
    }
  }

 private:
  // to = start + sum_i weights[i * step] from[i]
  static TPP_INLINE void combine(Unit& to, float start, const float* weights, i64 step,
                                 const Unit* from, i64 count) {
    Unit x;
    TPP_UNROLL
    for (int n = 0; n < kNodes; ++n) x[n] = splat(start);
    for (i64 i = 0; i < count; ++i) {
      TPP_UNROLL
      for (int n = 0; n < kNodes; ++n) x[n] += weights[i * step] * from[i][n];
    }
    TPP_UNROLL
    for (int n = 0; n < kNodes; ++n) to[n] = x[n];
  }

  const LagTableArgs& a_;
  i64 layers_;
  Buffer<Unit> units_, slopes_, grads_;
};

// out[lane] = x[lane + By], and `edge` in the lane that has no source.
template <int By>
TPP_INLINE Vec shifted(Vec x, float edge) {
  IVec from;
  TPP_UNROLL
  for (int l = 0; l < kLanes; ++l) from[l] = l + By;
  return (from < 0) | (from >= kLanes) ? splat(edge) : pick(x, from);
}

// From the last pieces down, so that the start of the next piece is known.
void fit(const LagTableArgs& a, Network<false>& network, i64 index, i64 side) {
  float next = 0;
  for (i64 first = a.pieces / kLanes * kLanes; first >= 0; first -= kLanes) {
    const auto& y = network.run(a.networks[index], side, first);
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

void differentiate_fit(const LagTableArgs& a, Network<true>& network, i64 index, i64 side,
                       Vec* sums) {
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
    network.run(a.networks[index], side, first);
    network.differentiate(a.networks[index], {start, p, q}, sums);
  }
}

template <class Body>
void for_networks(const LagTableArgs& a, const Pool& pool, Body body) {
  const i64 workers = pool.workers_for(1.0 * a.networks.size() * a.sides * a.pieces * a.width, 3e3);
  WorkQueue queue(a.networks.size(), workers);
  pool.run(workers, [&](i64) {
    [[maybe_unused]] const FlushSubnormals flush;
    body(queue);
  });
}

}  // namespace

void lag_table_forward(const LagTableArgs& a, const Pool& pool) {
  for_networks(a, pool, [&](WorkQueue& queue) {
    Network<false> network(a);
    queue.drain([&](i64 index) {
      for (i64 side = 0; side < a.sides; ++side) fit(a, network, index, side);
    });
  });
}

void lag_table_backward(const LagTableArgs& a, const Pool& pool) {
  for_networks(a, pool, [&](WorkQueue& queue) {
    Network<true> network(a);
    const i64 layers = a.weights.size(), width = a.width;
    const i64 size = ceil_div(3 * width + 1 + (layers - 2) * width * (width + 1), 4) * 4;
    const Buffer<Vec> sums(size);
    const Buffer<float> totals(size);
    queue.drain([&](i64 index) {
      const i64 own = a.networks[index];
      std::fill_n(sums.get(), size, Vec{});
      for (i64 side = 0; side < a.sides; ++side)
        differentiate_fit(a, network, index, side, sums.get());
      for (i64 n = 0; n < size; n += 4) {
        store(&totals[n], sum_each({sums[n], sums[n + 1], sums[n + 2], sums[n + 3]}));
      }
      const float* from = totals.get();
      for (i64 layer = layers - 1; layer >= 0; --layer) {
        float* weight = a.grad_weights[layer].row(own);
        for (i64 o = 0; o < network.fan_out(layer); ++o) {
          for (i64 i = 0; i < network.fan_in(layer); ++i) *weight++ = *from++;
          a.grad_biases[layer].row(own)[o] = *from++;
        }
      }
    });
  });
}

}  // namespace tpp::TPP_TARGET
