// One network of a LagKernel, on `Nodes` vectors of inputs at a time.
#pragma once

#include "common/gelu.h"
#include "common/vector_math.h"
#include "lag_table/args.h"

namespace tpp::TPP_TARGET {

// For the backward pass, it keeps the slopes of its units.
template <int Nodes, bool Backward>
class Network {
 public:
  using Unit = Vec[Nodes];  // one unit's values at all the inputs

  explicit Network(const LagTableArgs& args)
      : args_(args),
        layers_(args.layers()),
        units_((layers_ + 1) * args.width),
        slopes_(layers_ * args.width),
        grads_(2 * args.width) {}

  Unit& input() const { return units_[0]; }
  const Unit& output() const { return units_[layers_ * args_.width]; }

  // The hidden units, and then the output.
  const Unit* units() const { return &units_[args_.width]; }
  i64 unit_count() const { return (layers_ - 1) * args_.width + 1; }

  void run(i64 network) {
    for (i64 layer = 0; layer < layers_; ++layer) {
      const float* weight = args_.weights[layer].row(network);
      const float* bias = args_.biases[layer].row(network);
      const Unit* in = &units_[layer * args_.width];
      Unit* out = &units_[(layer + 1) * args_.width];
      const i64 inputs = args_.fan_in(layer);
      const i64 outputs = args_.fan_out(layer);
      for (i64 o = 0; o < outputs; ++o) {
        combine(out[o], bias[o], weight + o * inputs, 1, in, inputs);
      }
      if (layer + 1 == layers_) break;
      float* values = reinterpret_cast<float*>(out);
      gelu<Backward>(values, values, slopes_[layer * args_.width], outputs * Nodes);
    }
  }

  // After `run`. Adds to `sums`: from the last layer back, each unit's weights and then its bias.
  void differentiate(i64 network, const Unit& grad, Vec* sums) {
    Unit* out = &grads_[0];
    Unit* in = out + args_.width;
    std::copy_n(grad, Nodes, out[0]);
    for (i64 layer = layers_ - 1;; --layer, std::swap(out, in)) {
      const i64 inputs = args_.fan_in(layer);
      const i64 outputs = args_.fan_out(layer);
      for (i64 o = 0; o < outputs; ++o, sums += inputs + 1) {
        add_products(sums, out[o], &units_[layer * args_.width], inputs);
      }
      if (layer == 0) return;
      const float* weight = args_.weights[layer].row(network);
      const Unit* slopes = &slopes_[(layer - 1) * args_.width];
      for (i64 i = 0; i < inputs; ++i) {
        Unit weighted;
        combine(weighted, 0, weight + i, inputs, out, outputs);
        TPP_UNROLL
        for (int n = 0; n < Nodes; ++n) in[i][n] = weighted[n] * slopes[i][n];
      }
    }
  }

 private:
  // to = start + sum_i weights[i * step] from[i]
  static TPP_INLINE void combine(Unit& to, float start, const float* weights, i64 step,
                                 const Unit* from, i64 count) {
    Unit weighted;
    TPP_UNROLL
    for (int n = 0; n < Nodes; ++n) weighted[n] = splat(start);
    for (i64 i = 0; i < count; ++i) {
      TPP_UNROLL
      for (int n = 0; n < Nodes; ++n) weighted[n] += weights[i * step] * from[i][n];
    }
    TPP_UNROLL
    for (int n = 0; n < Nodes; ++n) to[n] = weighted[n];
  }

  // sums[i] += grad . inputs[i], and sums[count] += grad . 1
  static TPP_INLINE void add_products(Vec* sums, const Unit& grad, const Unit* inputs, i64 count) {
    Unit grad_copy;  // stays in registers
    TPP_UNROLL
    for (int n = 0; n < Nodes; ++n) {
      grad_copy[n] = grad[n];
      sums[count] += grad_copy[n];
    }
    for (i64 i = 0; i < count; ++i) {
      Vec total = sums[i];
      TPP_UNROLL
      for (int n = 0; n < Nodes; ++n) total += grad_copy[n] * inputs[i][n];
      sums[i] = total;
    }
  }

  const LagTableArgs& args_;
  i64 layers_;
  Buffer<Unit> units_;
  Buffer<Unit> slopes_;
  Buffer<Unit> grads_;
};

// The gradient of one network's parameters, as `Network::differentiate` adds to it.
class ParameterSums {
 public:
  explicit ParameterSums(const LagTableArgs& args)
      : args_(args), size_(ceil_div(args.parameters(), 4) * 4), sums_(size_), totals_(size_) {}

  Vec* cleared() const {
    std::fill_n(sums_.get(), size_, Vec{});
    return sums_.get();
  }

  void add_to(i64 network) const {
    const Vec* sums = sums_.get();
    for (i64 n = 0; n < size_; n += 4) {
      store(&totals_[n], sum_each({sums[n], sums[n + 1], sums[n + 2], sums[n + 3]}));
    }
    const float* from = totals_.get();
    for (i64 layer = args_.layers() - 1; layer >= 0; --layer) {
      float* weight = args_.grad_weights[layer].row(network);
      float* bias = args_.grad_biases[layer].row(network);
      const i64 inputs = args_.fan_in(layer);
      for (i64 o = args_.fan_out(layer); o > 0; --o) {
        for (i64 i = 0; i < inputs; ++i) *weight++ += *from++;
        *bias++ += *from++;
      }
    }
  }

 private:
  const LagTableArgs& args_;
  i64 size_;
  Buffer<Vec> sums_;
  Buffer<float> totals_;
};

}  // namespace tpp::TPP_TARGET
