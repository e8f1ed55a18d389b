// Reads the arguments of ops/rowwise/cpu.py.
#pragma once

#include "common/checked_tensor.h"
#include "rowwise/args.h"

namespace tpp {

// `tensors` are x and then those of each stage. `grads` has theirs, or is empty going forward.
class RowwiseReader {
 public:
  RowwiseReader(const py::tuple& tensors, const py::tuple& grads)
      : tensors_(tensors), grads_(grads) {}

  // `result` is the output going forward, and its gradient going backward.
  RowwiseArgs read(const py::list& forms, py::handle result) {
    const CheckedTensor x("x", tensors_[0]);
    RowwiseArgs args{};
    rows_ = x.height();
    args.rows = rows_;
    i64 width = x.width();
    args.x = next_rows(width, args.grad_x);
    for (const py::handle form : forms) {
      args.stages.push_back(read_stage(form, width));
      width = args.stages.back().width;
    }
    require(!args.stages.empty() && fork_widths_.empty(), "stages");
    float* values = dense_matrix<float>("result", result, rows_, width);
    if (grads_.empty()) {
      args.out = values;
    } else {
      args.grad_out = values;
    }
    return args;
  }

 private:
  Stage read_stage(py::handle form, i64 width) {
    const int kind = TPP_ATTRIBUTE(form, kind).cast<int>();
    require(kind >= Stage::kLinear && kind <= Stage::kJoin, "stages");
    const py::tuple settings = TPP_ATTRIBUTE(form, settings);
    const py::tuple fixed = TPP_ATTRIBUTE(form, fixed);
    Stage stage{};
    stage.kind = static_cast<Stage::Kind>(kind);
    stage.width_in = width;
    stage.width = width;
    if (stage.kind == Stage::kLinear) {
      stage.width = next_height();
      stage.weight = next_parameter(stage.width, width, stage.grad_weight);
      if (settings[0].cast<bool>()) stage.bias = next_parameter(1, stage.width, stage.grad_bias);
    } else if (stage.kind == Stage::kNorm) {
      stage.weight = next_parameter(1, width, stage.grad_weight);
      stage.bias = next_parameter(1, width, stage.grad_bias);
      stage.epsilon = settings[0].cast<double>();
    } else if (stage.kind == Stage::kDrop) {
      const auto* draws = dense_matrix<const std::int8_t>("draws", fixed[0], rows_, width);
      stage.draws = reinterpret_cast<const std::uint8_t*>(draws);
      stage.dropped = settings[0].cast<int>();
      require(stage.dropped >= 0 && stage.dropped < 256, "dropped");
    } else if (stage.kind == Stage::kAdd) {
      stage.addend = next_rows(width, stage.grad_addend);
    } else if (stage.kind == Stage::kLookup) {
      stage.entries = next_height();
      stage.weight = next_parameter(stage.entries, width, stage.grad_weight);
      stage.indices = read_indices(fixed[0], stage.entries);
      stage.frozen = settings[0].cast<i64>();
    } else if (stage.kind == Stage::kClamp) {
      stage.low = settings[0].cast<double>();
      stage.high = settings[1].cast<double>();
    } else if (stage.kind == Stage::kPiecewiseHazard) {
      stage.width = 2;
      stage.knots = dense_matrix<const float>("knots", fixed[0], 1, width);
      stage.gaps = dense_matrix<const float>("gaps", fixed[1], rows_, 1);
    } else if (stage.kind == Stage::kFork) {
      fork_widths_.push_back(width);
    } else if (stage.kind == Stage::kJoin) {
      require(!fork_widths_.empty() && fork_widths_.back() == width, "stages");
      fork_widths_.pop_back();
    }
    return stage;
  }

  const i64* read_indices(py::handle tensor, u64 entries) const {
    const CheckedTensor checked("indices", tensor);
    require(checked.height() * checked.width() == rows_, "indices");
    const i64* indices = checked.dense<const i64>();
    const auto is_entry = [&](u64 index) { return index < entries; };
    require(std::all_of(indices, indices + rows_, is_entry), "indices");
    return indices;
  }

  i64 next_height() const { return CheckedTensor("stages", tensors_[taken_]).height(); }

  // Takes the next of `tensors_`, and in the backward pass points `grad` to its gradient.
  const float* next(i64 rows, i64 width, float*& grad) {
    if (!grads_.empty()) grad = dense_matrix<float>("grads", grads_[taken_], rows, width);
    return dense_matrix<const float>("stages", tensors_[taken_++], rows, width);
  }

  const float* next_rows(i64 width, float*& grad) { return next(rows_, width, grad); }

  // A parameter's gradient starts at 0, since the workers add to it.
  const float* next_parameter(i64 rows, i64 width, float*& grad) {
    const float* values = next(rows, width, grad);
    if (grad) std::fill_n(grad, rows * width, 0.0f);
    return values;
  }

  const py::tuple& tensors_;
  const py::tuple& grads_;
  i64 rows_ = 0;
  std::size_t taken_ = 0;
  std::vector<i64> fork_widths_;  // of those that are open
};

}  // namespace tpp
