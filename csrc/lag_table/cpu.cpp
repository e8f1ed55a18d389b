// The table of a LagKernel in one pass, and its gradient in another. The fit is that of
// ops/hawkes_attention/table.py. Pieces lie along the lanes, and a piece's nodes go together.
#include "common/threads.h"
#include "common/vector_math.h"
#include "lag_table/args.h"

namespace tpp::TPP_TARGET {
namespace {

// x Phi(x) and its slope. Phi is Abramowitz and Stegun's 7.1.26, good to 1e-7.
TPP_INLINE Vec gelu(Vec x, Vec& slope) {
  const Vec bell = exp2(x * x * (-0.5f * kLog2E)), t = 1.0f / (1.0f + 0.23164189f * abs(x));
  const Vec tail =
      bell * t *
      ((((0.5307027145f * t - 0.7265760135f) * t + 0.7107068705f) * t - 0.142248368f) * t +
       0.127414796f);
  const Vec share = x < 0 ? tail : 1.0f - tail;
  slope = share + x * bell * 0.39894228f;
  return x * share;
}

template <int Nodes>
class Network {
 public:
  using Unit = Vec[Nodes];

  explicit Network(const LagTableArgs& a)
      : a_(a),
        layers_(a.weights.size()),
        units_((layers_ + 1) * a.width),
        slopes_(layers_ * a.width),
        grads_(2 * a.width) {}

  i64 fan_in(i64 layer) const { return layer == 0 ? 1 : a_.width; }
  i64 fan_out(i64 layer) const { return layer + 1 == layers_ ? 1 : a_.width; }

  // With four nodes, the middle one is left out.
  const Unit& run(i64 network, i64 piece) {
    for (int n = 0; n < Nodes; ++n) {
      units_[0][n] =
          load_first(a_.inputs.row(n + (Nodes == 4 && n >= 2)) + piece, a_.pieces - piece);
    }
    for (i64 layer = 0; layer < layers_; ++layer) {
      const float *weight = a_.weights[layer].row(network), *bias = a_.biases[layer].row(network);
      const Unit* in = &units_[layer * a_.width];
      for (i64 o = 0, at = layer * a_.width; o < fan_out(layer); ++o, ++at) {
        Unit x;
        TPP_UNROLL
        for (int n = 0; n < Nodes; ++n) x[n] = splat(bias[o]);
        for (i64 i = 0; i < fan_in(layer); ++i, ++weight) {
          TPP_UNROLL
          for (int n = 0; n < Nodes; ++n) x[n] += *weight * in[i][n];
        }
        TPP_UNROLL
        for (int n = 0; n < Nodes; ++n)
          units_[at + a_.width][n] = layer + 1 < layers_ ? gelu(x[n], slopes_[at][n]) : x[n];
      }
    }
    return units_[layers_ * a_.width];
  }

  // After `run`. Adds to `sums`: from the last layer back, each unit's weights and then its bias.
  void differentiate(i64 network, const Unit& grad, Vec* sums) {
    Unit *out = &grads_[0], *in = &grads_[a_.width];
    std::copy_n(grad, Nodes, out[0]);
    for (i64 layer = layers_ - 1; layer >= 0; --layer, std::swap(out, in)) {
      const float* weight = a_.weights[layer].row(network);
      const Unit* inputs = &units_[layer * a_.width];
      const i64 count = fan_in(layer);
      for (i64 o = 0; o < fan_out(layer); ++o) {
        for (i64 i = 0; i <= count; ++i, ++sums) {
          Vec total = *sums;
          TPP_UNROLL
          for (int n = 0; n < Nodes; ++n) total += i < count ? out[o][n] * inputs[i][n] : out[o][n];
          *sums = total;
        }
      }
      for (i64 i = 0; layer > 0 && i < count; ++i) {
        Unit x = {};
        for (i64 o = 0; o < fan_out(layer); ++o) {
          TPP_UNROLL
          for (int n = 0; n < Nodes; ++n) x[n] += weight[o * count + i] * out[o][n];
        }
        TPP_UNROLL
        for (int n = 0; n < Nodes; ++n) in[i][n] = x[n] * slopes_[(layer - 1) * a_.width + i][n];
      }
    }
  }

 private:
  const LagTableArgs& a_;
  i64 layers_;
  Buffer<Unit> units_, slopes_, grads_;
};

template <class Body>
void for_networks(const LagTableArgs& a, const Pool& pool, Body body) {
  const i64 workers = pool.workers_for(1.0 * a.networks * a.pieces * a.width, 4e3);
  WorkQueue queue(a.networks, workers);
  pool.run(workers, [&](i64) {
    [[maybe_unused]] const FlushSubnormals flush;
    body(queue);
  });
}

}  // namespace

void lag_table_forward(const LagTableArgs& a, const Pool& pool) {
  for_networks(a, pool, [&](WorkQueue& queue) {
    Network<5> network(a);
    queue.drain([&](i64 index) {
      const i64 own = a.chosen ? a.chosen.data[index] : index;
      for (i64 piece = 0; piece < a.pieces; piece += kLanes) {
        const auto& y = network.run(own, piece);
        const Vec p = y[1] - y[0], q = y[3] - y[0], r = y[4] - y[0];
        const Vec error =
            abs(2.0f / 3 * (p + q) - (y[2] - y[0]) - r / 6) / max(splat(1), abs(y[2]));
        Vec c[4] = {y[0], 8 * p - 8.0f / 3 * q + r, 40.0f / 3 * q - 56.0f / 3 * p - 16.0f / 3 * r,
                    32.0f / 3 * (p - q) + 16.0f / 3 * r};
        scatter_quads(c, [&](int l, Quad quad) TPP_LAMBDA {
          if (piece + l >= a.pieces) return;
          store(a.table.row(index) + 4 * (piece + l), quad);
          a.errors.row(index)[piece + l] = error[l];
        });
      }
    });
  });
}

void lag_table_backward(const LagTableArgs& a, const Pool& pool) {
  for_networks(a, pool, [&](WorkQueue& queue) {
    Network<4> network(a);
    const i64 layers = a.weights.size(), size = layers * a.width * (a.width + 1);
    const Buffer<Vec> sums(size);
    queue.drain([&](i64 index) {
      const i64 own = a.chosen ? a.chosen.data[index] : index;
      std::fill_n(sums.get(), size, Vec{});
      for (i64 piece = 0; piece < a.pieces; piece += kLanes) {
        Vec c[4];
        gather_quads(
            [&](int l)
                TPP_LAMBDA { return a.table.row(index) + 4 * std::min(piece + l, a.pieces - 1); },
            c);
        for (Vec& x : c) x = only_first(x, a.pieces - piece);
        if (!any((c[0] != 0) | (c[1] != 0) | (c[2] != 0) | (c[3] != 0)))
          continue;  // no pair met it
        const Vec p = 8 * c[1] - 56.0f / 3 * c[2] + 32.0f / 3 * c[3];
        const Vec q = 40.0f / 3 * c[2] - 8.0f / 3 * c[1] - 32.0f / 3 * c[3];
        const Vec r = c[1] + 16.0f / 3 * (c[3] - c[2]);
        network.run(own, piece);
        network.differentiate(own, {c[0] - p - q - r, p, q, r}, sums.get());
      }
      const Vec* from = sums.get();
      for (i64 layer = layers - 1; layer >= 0; --layer) {
        float* weight = a.grad_weights[layer].row(own);
        for (i64 o = 0; o < network.fan_out(layer); ++o) {
          for (i64 i = 0; i < network.fan_in(layer); ++i) *weight++ = sum(*from++);
          a.grad_biases[layer].row(own)[o] = sum(*from++);
        }
      }
    });
  });
}

}  // namespace tpp::TPP_TARGET
