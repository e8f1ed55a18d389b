// The stages that stand in for the layers of a transformer.
#pragma once

#include <cmath>

#include "common/gelu.h"
#include "common/vector_math.h"
#include "product/product.h"
#include "rowwise/step.h"

namespace tpp::TPP_TARGET {

class LinearStep : public Step {
 public:
  LinearStep(const Stage& stage, bool is_backward)
      : stage_(stage),
        transposed_(stage_.width_in, stage_.width),
        bias_(1, stage_.width),
        weight_(is_backward ? stage_.width : 0, stage_.width_in),
        grad_weight_(is_backward ? stage_.width : 0, stage_.width_in),
        grad_bias_(1, stage_.width) {
    if (stage_.bias) copy_row(bias_.row(), stage_.bias, stage_.width);
    for (i64 o = 0; o < stage_.width; ++o) {
      const float* weights = stage_.weight + o * stage_.width_in;
      for (i64 i = 0; i < stage_.width_in; ++i) transposed_.row(i)[o] = weights[i];
      if (is_backward) copy_row(weight_.row(o), weights, stage_.width_in);
    }
  }

  void forward(Rows rows, const float* in, float* out) override {
    const i64 stride = bias_.stride();
    Product product;
    product.a = {in, padded(stage_.width_in)};
    product.b = {transposed_.row(), stride};
    product.c = {out, stride};
    product.depth = stage_.width_in;
    product.bias = bias_.row();
    multiply<Layout::kRowMajor>(product, rows.count, bias_.vectors());
  }

  void backward(Rows rows, const float* in, const float* grad_out, float* grad_in) override {
    const i64 stride_in = weight_.stride();
    const i64 stride = bias_.stride();

    Product to_input;
    to_input.a = {grad_out, stride};
    to_input.b = {weight_.row(), stride_in};
    to_input.c = {grad_in, stride_in};
    to_input.depth = stage_.width;
    multiply<Layout::kRowMajor>(to_input, rows.count, weight_.vectors());

    Product to_weight;
    to_weight.a = {grad_out, stride};
    to_weight.b = {in, stride_in};
    to_weight.c = {grad_weight_.row(), stride_in};
    to_weight.depth = rows.count;
    to_weight.accumulate = true;
    multiply<Layout::kTransposed>(to_weight, stage_.width, weight_.vectors());

    for (i64 r = 0; r < rows.count; ++r) add_row(grad_bias_.row(), grad_out + r * stride, stride);
  }

  bool reads_input() const override { return true; }

  void add_totals() const override {
    for (i64 o = 0; o < stage_.width; ++o) {
      float* to = stage_.grad_weight + o * stage_.width_in;
      for (i64 i = 0; i < stage_.width_in; ++i) to[i] += grad_weight_.row(o)[i];
      if (stage_.bias) stage_.grad_bias[o] += grad_bias_.row()[o];
    }
  }

 private:
  const Stage& stage_;
  Matrix transposed_;
  Matrix bias_;
  Matrix weight_;
  Matrix grad_weight_;
  Matrix grad_bias_;
};

// Layer norm.
class NormStep : public Step {
 public:
  explicit NormStep(const Stage& stage)
      : stage_(stage),
        stride_(padded(stage_.width)),
        is_real_(1, stage_.width),
        weight_(1, stage_.width),
        bias_(1, stage_.width),
        grad_weight_(1, stage_.width),
        grad_bias_(1, stage_.width),
        centred_(kBlockRows, stage_.width) {
    std::fill_n(is_real_.row(), stage_.width, 1.0f);
    copy_row(weight_.row(), stage_.weight, stage_.width);
    copy_row(bias_.row(), stage_.bias, stage_.width);
  }

  void forward(Rows rows, const float* in, float* out) override {
    centre(rows.count, in);
    const float* weight = weight_.row();
    const float* bias = bias_.row();
    const i64 stride = stride_;
    for (i64 r = 0; r < rows.count; ++r, out += stride) {
      const float* centred = centred_.row(r);
      const float scale = scales_[r];
      for (i64 d = 0; d < stride; d += kLanes) {
        store(out + d, load(centred + d) * scale * load(weight + d) + load(bias + d));
      }
    }
  }

  void backward(Rows rows, const float* in, const float* grad_out, float* grad_in) override {
    centre(rows.count, in);
    const i64 stride = stride_;
    const float inverse_width = 1.0f / stage_.width;
    const float* weight = weight_.row();
    float* grad_weight = grad_weight_.row();
    float* grad_bias = grad_bias_.row();
    for (i64 r = 0; r < rows.count; ++r, grad_out += stride, grad_in += stride) {
      const float* centred = centred_.row(r);
      const float scale = scales_[r];
      Vec total{};
      Vec along_centred{};
      for (i64 d = 0; d < stride; d += kLanes) {
        const Vec grad = load(grad_out + d);
        const Vec product = grad * load(centred + d) * scale;
        store(grad_weight + d, load(grad_weight + d) + product);
        store(grad_bias + d, load(grad_bias + d) + grad);
        total += grad * load(weight + d);
        along_centred += product * load(weight + d);
      }
      const float mean = sum(total) * inverse_width;
      const float slope = sum(along_centred) * inverse_width * scale;
      for (i64 d = 0; d < stride; d += kLanes) {
        const Vec grad = load(grad_out + d) * load(weight + d);
        store(grad_in + d, (grad - mean - load(centred + d) * slope) * scale);
      }
    }
  }

  bool reads_input() const override { return true; }

  void add_totals() const override {
    for (i64 d = 0; d < stage_.width; ++d) {
      stage_.grad_weight[d] += grad_weight_.row()[d];
      stage_.grad_bias[d] += grad_bias_.row()[d];
    }
  }

 private:
  // Fills `centred_` and `scales_`. Each loop is short, so that the CPU overlaps the rows.
  void centre(i64 count, const float* in) {
    const i64 stride = stride_;
    const float inverse_width = 1.0f / stage_.width;
    const float* is_real = is_real_.row();
    float means[kBlockRows];
    for (i64 r = 0; r < count; ++r) {
      Vec total{};
      for (i64 d = 0; d < stride; d += kLanes) total += load(in + r * stride + d);
      means[r] = sum(total) * inverse_width;
    }
    for (i64 r = 0; r < count; ++r, in += stride) {
      float* centred = centred_.row(r);
      Vec squares{};
      for (i64 d = 0; d < stride; d += kLanes) {
        const Vec x = (load(in + d) - means[r]) * load(is_real + d);
        store(centred + d, x);
        squares += x * x;
      }
      scales_[r] = sum(squares) * inverse_width + stage_.epsilon;
    }
    for (i64 r = 0; r < count; ++r) scales_[r] = 1 / std::sqrt(scales_[r]);
  }

  const Stage& stage_;
  i64 stride_;
  Matrix is_real_;  // 1 within the width, and 0 in the padding
  Matrix weight_;
  Matrix bias_;
  Matrix grad_weight_;
  Matrix grad_bias_;
  Matrix centred_;
  float scales_[kBlockRows];
};

class GeluStep : public Step {
 public:
  GeluStep(const Stage& stage, bool is_backward)
      : vectors_(ceil_div(stage.width, kLanes)),
        keeps_slopes_(is_backward),
        slopes_(kBlockRows * vectors_) {}

  void forward(Rows rows, const float* in, float* out) override {
    if (keeps_slopes_) return gelu<true>(in, out, slopes_.get(), rows.count * vectors_);
    gelu<false>(in, out, slopes_.get(), rows.count * vectors_);
  }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    const Vec* slopes = slopes_.get();
    for (i64 n = 0, count = rows.count * vectors_; n < count; ++n) {
      store(grad_in + n * kLanes, load(grad_out + n * kLanes) * slopes[n]);
    }
  }

  bool keeps_forward_state() const override { return true; }

 private:
  i64 vectors_;
  bool keeps_slopes_;
  Buffer<Vec> slopes_;
};

class DropStep : public Step {
 public:
  explicit DropStep(const Stage& stage) : stage_(stage) {}

  void forward(Rows rows, const float* in, float* out) override {
    const int dropped = stage_.dropped;
    const float gain = 256.0 / (256 - dropped);
    each_run(rows, stage_.width, [&](i64 in_tensor, i64 in_block, i64 count) {
      const std::uint8_t* draws = stage_.draws + in_tensor;
      const float* from = in + in_block;
      float* to = out + in_block;
      i64 n = 0;
      for (; n + kLanes <= count; n += kLanes) {
        store(to + n, load(from + n) * keep(load_bytes(draws + n) >= dropped, splat(gain)));
      }
      for (; n < count; ++n) to[n] = from[n] * (draws[n] >= dropped ? gain : 0);
    });
  }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    forward(rows, grad_out, grad_in);
  }

 private:
  const Stage& stage_;
};

class AddStep : public Step {
 public:
  explicit AddStep(const Stage& stage) : stage_(stage) {}

  void forward(Rows rows, const float* in, float* out) override {
    each_run(rows, stage_.width, [&](i64 in_tensor, i64 in_block, i64 count) {
      const float* __restrict addend = stage_.addend + in_tensor;
      const float* __restrict from = in + in_block;
      float* __restrict to = out + in_block;
      for (i64 n = 0; n < count; ++n) to[n] = from[n] + addend[n];
    });
  }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    each_run(rows, stage_.width, [&](i64 in_tensor, i64 in_block, i64 count) {
      copy_row(stage_.grad_addend + in_tensor, grad_out + in_block, count);
      copy_row(grad_in + in_block, grad_out + in_block, count);
    });
  }

 private:
  const Stage& stage_;
};

// The start of a residual branch. It holds what goes around the branch, in either direction.
class ForkStep : public Step {
 public:
  explicit ForkStep(const Stage& stage) : held_(kBlockRows, stage.width) {}

  void forward(Rows rows, const float* in, float* out) override { hold(rows, in, out); }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    add_held(rows, grad_out, grad_in);
  }

  void hold(Rows rows, const float* from, float* to) const {
    copy_row(held_.row(), from, rows.count * held_.stride());
    copy_row(to, from, rows.count * held_.stride());
  }

  void add_held(Rows rows, const float* from, float* to) const {
    const float* held = held_.row();
    for (i64 n = 0, end = rows.count * held_.stride(); n < end; n += kLanes) {
      store(to + n, load(from + n) + load(held + n));
    }
  }

 private:
  Matrix held_;
};

// The end of a residual branch.
class JoinStep : public Step {
 public:
  explicit JoinStep(const ForkStep& fork) : fork_(fork) {}

  void forward(Rows rows, const float* in, float* out) override { fork_.add_held(rows, in, out); }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    fork_.hold(rows, grad_out, grad_in);
  }

 private:
  const ForkStep& fork_;
};

// Adds an embedding to each row.
class LookupStep : public Step {
 public:
  LookupStep(const Stage& stage, bool is_backward)
      : stage_(stage), grads_(is_backward ? stage_.entries : 0, stage_.width) {}

  void forward(Rows rows, const float* in, float* out) override {
    const i64 width = stage_.width;
    for (i64 r = 0; r < rows.count; ++r) {
      const float* entry = stage_.weight + stage_.indices[rows.first + r] * width;
      for (i64 d = 0; d < width; d += kLanes, in += kLanes, out += kLanes) {
        const Vec part = width - d >= kLanes ? load(entry + d) : load_first(entry + d, width - d);
        store(out, load(in) + part);
      }
    }
  }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    const i64 stride = grads_.stride();
    copy_row(grad_in, grad_out, rows.count * stride);
    for (i64 r = 0; r < rows.count; ++r) {
      add_row(grads_.row(stage_.indices[rows.first + r]), grad_out + r * stride, stride);
    }
  }

  void add_totals() const override {
    for (i64 entry = 0; entry < stage_.entries; ++entry) {
      if (entry == stage_.frozen) continue;
      for (i64 d = 0; d < stage_.width; ++d) {
        stage_.grad_weight[entry * stage_.width + d] += grads_.row(entry)[d];
      }
    }
  }

 private:
  const Stage& stage_;
  Matrix grads_;
};

}  // namespace tpp::TPP_TARGET
