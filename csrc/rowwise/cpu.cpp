// Takes a block of rows through all the stages while it is in the cache. The backward pass runs
// the stages again, as far as it needs their results, so nothing is kept between the passes.
#include "common/shares.h"
#include "rowwise/layers.h"
#include "rowwise/likelihood.h"

namespace tpp::TPP_TARGET {
namespace {

std::unique_ptr<Step> make_step(const Stage& stage, bool is_backward,
                                std::vector<const ForkStep*>& open_forks) {
  switch (stage.kind) {
    case Stage::kLinear:
      return std::make_unique<LinearStep>(stage, is_backward);
    case Stage::kNorm:
      return std::make_unique<NormStep>(stage);
    case Stage::kGelu:
      return std::make_unique<GeluStep>(stage, is_backward);
    case Stage::kDrop:
      return std::make_unique<DropStep>(stage);
    case Stage::kLookup:
      return std::make_unique<LookupStep>(stage, is_backward);
    case Stage::kLogSoftmax:
      return std::make_unique<LogSoftmaxStep>(stage);
    case Stage::kClamp:
      return std::make_unique<ClampStep>(stage);
    case Stage::kPiecewiseHazard:
      return std::make_unique<PiecewiseHazardStep>(stage);
    case Stage::kFork: {
      auto fork = std::make_unique<ForkStep>(stage);
      open_forks.push_back(fork.get());
      return fork;
    }
    case Stage::kJoin: {
      auto join = std::make_unique<JoinStep>(*open_forks.back());
      open_forks.pop_back();
      return join;
    }
    default:
      return std::make_unique<AddStep>(stage);
  }
}

// The values between two stages, or their gradients. Where a tensor holds them in whole vectors,
// they are used in place.
class Link {
 public:
  explicit Link(i64 width) : width_(width), block_(kBlockRows, width) {}

  float* block() const { return block_.row(); }

  const float* read(const float* tensor, Rows rows) const {
    if (has_whole_vectors()) return tensor + rows.first * width_;
    each_run(rows, width_, [&](i64 in_tensor, i64 in_block, i64 count) {
      copy_row(block() + in_block, tensor + in_tensor, count);
    });
    return block();
  }

  // Has `fill` write the rows, and puts them in the tensor.
  template <class Fill>
  void write(float* tensor, Rows rows, Fill fill) const {
    if (has_whole_vectors()) return fill(tensor + rows.first * width_);
    fill(block());
    each_run(rows, width_, [&](i64 in_tensor, i64 in_block, i64 count) {
      copy_row(tensor + in_tensor, block() + in_block, count);
    });
  }

 private:
  bool has_whole_vectors() const { return width_ == block_.stride(); }

  i64 width_;
  Matrix block_;
};

// One worker's steps, and the links between them.
class Chain {
 public:
  explicit Chain(const RowwiseArgs& args) : args_(args) {
    add_link(args.stages[0].width_in);
    const bool is_backward = args.grad_out != nullptr;
    std::vector<const ForkStep*> open_forks;
    for (const Stage& stage : args.stages) {
      const i64 number = steps_.size();
      steps_.push_back(make_step(stage, is_backward, open_forks));
      add_link(stage.width);
      if (steps_.back()->reads_input()) steps_to_repeat_ = number;
      if (steps_.back()->keeps_forward_state()) steps_to_repeat_ = number + 1;
    }
  }

  void forward(Rows rows) {
    const i64 last = steps_.size() - 1;
    run_first(last, rows);
    values_.back().write(args_.out, rows,
                         [&](float* out) { steps_[last]->forward(rows, input(last), out); });
  }

  void backward(i64 first, i64 count) {
    const Rows rows{first, count};
    run_first(steps_to_repeat_, rows);
    const float* grad = grads_.back().read(args_.grad_out, rows);
    for (i64 n = steps_.size() - 1; n > 0; --n) {
      steps_[n]->backward(rows, input(n), grad, grads_[n].block());
      grad = grads_[n].block();
    }
    grads_[0].write(args_.grad_x, rows,
                    [&](float* grad_x) { steps_[0]->backward(rows, x_, grad, grad_x); });
  }

  void add_totals() const {
    for (const auto& step : steps_) step->add_totals();
  }

 private:
  void add_link(i64 width) {
    values_.emplace_back(width);
    if (args_.grad_out) grads_.emplace_back(width);
  }

  const float* input(i64 step) const { return step == 0 ? x_ : values_[step].block(); }

  void run_first(i64 steps, Rows rows) {
    x_ = values_[0].read(args_.x, rows);
    for (i64 n = 0; n < steps; ++n) steps_[n]->forward(rows, input(n), values_[n + 1].block());
  }

  const RowwiseArgs& args_;
  std::vector<std::unique_ptr<Step>> steps_;
  std::vector<Link> values_;
  std::vector<Link> grads_;
  i64 steps_to_repeat_ = 0;  // in the backward pass
  const float* x_ = nullptr;
};

i64 count_workers(const RowwiseArgs& args, const Pool& pool) {
  double per_row = 0;  // in multiply-adds
  for (const Stage& stage : args.stages) {
    per_row += stage.width * (stage.kind == Stage::kLinear ? stage.width_in : 16);
  }
  return std::min(pool.workers_for(args.rows * per_row, 1e5), ceil_div(args.rows, kBlockRows));
}

void run_forward(const RowwiseArgs& args, const Pool& pool) {
  const i64 workers = count_workers(args, pool);
  WorkQueue queue(ceil_div(args.rows, kBlockRows), workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    Chain chain(args);
    queue.drain(worker, [&](i64 block) {
      const i64 first = block * kBlockRows;
      chain.forward({first, std::min(kBlockRows, args.rows - first)});
    });
  });
}

}  // namespace

void rowwise(const RowwiseArgs& args, const Pool& pool) {
  if (!args.grad_out) return run_forward(args, pool);
  backward_in_shares<Chain>(args, args.rows, kBlockRows, count_workers(args, pool), pool);
}

}  // namespace tpp::TPP_TARGET
