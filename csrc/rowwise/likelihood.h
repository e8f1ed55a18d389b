// The stages that turn a head's outputs into the terms of a likelihood.
#pragma once

#include "common/vector_math.h"
#include "rowwise/step.h"

namespace tpp::TPP_TARGET {

class LogSoftmaxStep : public Step {
 public:
  explicit LogSoftmaxStep(const Stage& stage) : width_(stage.width), powers_(kBlockRows, width_) {}

  void forward(Rows rows, const float* in, float* out) override {
    const i64 width = width_;
    const i64 stride = powers_.stride();
    float peaks[kBlockRows];
    for (i64 r = 0; r < rows.count; ++r) {
      Vec peak = splat(-kInfinity);
      for (i64 d = 0; d < width; d += kLanes) {
        peak = max(peak, only_first(load(in + r * stride + d), width - d, -kInfinity));
      }
      peaks[r] = largest(peak);
    }
    for (i64 r = 0; r < rows.count; ++r) {
      Vec total{};
      for (i64 d = 0; d < width; d += kLanes) {
        const Vec power = only_first(exp(load(in + r * stride + d) - peaks[r]), width - d);
        store(powers_.row(r) + d, power);
        total += power;
      }
      totals_[r] = sum(total);
    }
    float logs[kBlockRows];
    for (i64 r = 0; r < rows.count; r += kLanes) store(logs + r, log(load(totals_ + r)));
    for (i64 r = 0; r < rows.count; ++r, in += stride, out += stride) {
      for (i64 d = 0; d < width; d += kLanes) {
        store(out + d, only_first(load(in + d) - peaks[r] - logs[r], width - d));
      }
    }
  }

  void backward(Rows rows, const float*, const float* grad_out, float* grad_in) override {
    const i64 stride = powers_.stride();
    for (i64 r = 0; r < rows.count; ++r, grad_out += stride, grad_in += stride) {
      Vec total{};
      for (i64 d = 0; d < stride; d += kLanes) total += only_first(load(grad_out + d), width_ - d);
      const float factor = sum(total) / totals_[r];
      for (i64 d = 0; d < stride; d += kLanes) {
        store(grad_in + d, load(grad_out + d) - factor * load(powers_.row(r) + d));
      }
    }
  }

  bool keeps_forward_state() const override { return true; }

 private:
  i64 width_;
  Matrix powers_;
  float totals_[kBlockRows] = {};
};

class ClampStep : public Step {
 public:
  explicit ClampStep(const Stage& stage) : stage_(stage), stride_(padded(stage.width)) {}

  void forward(Rows rows, const float* in, float* out) override {
    const Vec low = splat(stage_.low);
    const Vec high = splat(stage_.high);
    for (i64 n = 0, end = rows.count * stride_; n < end; n += kLanes) {
      const Vec x = load(in + n);
      const Vec raised = x < low ? low : x;
      store(out + n, raised > high ? high : raised);
    }
    clear_padding(rows, stage_.width, out);
  }

  void backward(Rows rows, const float* in, const float* grad_out, float* grad_in) override {
    const Vec low = splat(stage_.low);
    const Vec high = splat(stage_.high);
    for (i64 n = 0, end = rows.count * stride_; n < end; n += kLanes) {
      const Vec x = load(in + n);
      store(grad_in + n, keep((x >= low) & (x <= high), load(grad_out + n)));
    }
  }

  bool reads_input() const override { return true; }

 private:
  static void clear_padding(Rows rows, i64 width, float* block) {
    const i64 stride = padded(width);
    if (width == stride) return;
    float* last = block + stride - kLanes;
    for (i64 r = 0; r < rows.count; ++r, last += stride) {
      store(last, only_first(load(last), width % kLanes));
    }
  }

  const Stage& stage_;
  i64 stride_;
};

// From the log rate of each piece to the log rate at a gap, and the integral up to it.
class PiecewiseHazardStep : public Step {
 public:
  explicit PiecewiseHazardStep(const Stage& stage)
      : stride_(padded(stage.width_in)), gaps_(stage.gaps), starts_(1, stride_), ends_(1, stride_) {
    // The padding has pieces that are empty.
    const i64 pieces = stage.width_in;
    copy_row(starts_.row(), stage.knots, pieces);
    copy_row(ends_.row(), stage.knots + 1, pieces - 1);
    ends_.row()[pieces - 1] = kInfinity;
  }

  void forward(Rows rows, const float* in, float* out) override {
    for (i64 r = 0; r < rows.count; ++r, in += stride_, out += kLanes) {
      const Vec gap = splat(gaps_[rows.first + r]);
      Vec log_rate{};
      Vec integral{};
      for (i64 d = 0; d < stride_; d += kLanes) {
        log_rate += keep(holds(d, gap), load(in + d));
        integral += exp(load(in + d)) * exposure(d, gap);
      }
      store(out, Vec{sum(log_rate), sum(integral)});
    }
  }

  void backward(Rows rows, const float* in, const float* grad_out, float* grad_in) override {
    for (i64 r = 0; r < rows.count; ++r, in += stride_, grad_in += stride_, grad_out += kLanes) {
      const Vec gap = splat(gaps_[rows.first + r]);
      const Vec grad_log_rate = splat(grad_out[0]);
      const Vec grad_integral = splat(grad_out[1]);
      for (i64 d = 0; d < stride_; d += kLanes) {
        const Vec hazard = exp(load(in + d)) * exposure(d, gap);
        store(grad_in + d, keep(holds(d, gap), grad_log_rate) + grad_integral * hazard);
      }
    }
  }

  bool reads_input() const override { return true; }

 private:
  // Which of the pieces from number d holds the gap.
  TPP_INLINE IVec holds(i64 d, Vec gap) const {
    return (load(starts_.row() + d) <= gap) & (gap < load(ends_.row() + d));
  }

  // How much of each of those pieces lies before the gap.
  TPP_INLINE Vec exposure(i64 d, Vec gap) const {
    return max(Vec{}, min(load(ends_.row() + d), gap) - load(starts_.row() + d));
  }

  i64 stride_;
  const float* gaps_;
  Matrix starts_;
  Matrix ends_;
};

}  // namespace tpp::TPP_TARGET
