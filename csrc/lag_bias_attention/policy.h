// Lag-bias attention as a policy of the tiled loop. With a softmax, s = x + bias and w = 1.
// Without one, w = silu(x + bias). The bias is that of the lag, plus that of the position if any.
#pragma once

#include "lag_bias_attention/positions.h"
#include "lag_table/tiles.h"

namespace tpp::TPP_TARGET {

template <bool Softmax>
class LagBiasPolicy : public TablePolicy<false> {
  TPP_INLINE static Terms terms_of(Vec x, Vec bias) {
    const Vec score = x + bias * kLog2E;
    const Vec weight = Softmax ? splat(1) : score * kLn2 * sigmoid2(score);
    return {score, weight, splat(1)};
  }

 public:
  using Args = LagBiasArgs;
  static constexpr bool kSoftmax = Softmax;

  explicit LagBiasPolicy(const Args& args) : TablePolicy(args) {
    if (args.position_bias) positions_ = std::make_unique<PositionBias>(args);
  }

  // For decode.h.
  template <class Phi>
  TPP_INLINE static Terms decode(Vec x, const Phi& phi) {
    Vec bias = phi.of_keys(0);
    if (phi.args.position_bias) {
      bias += position_bias_of_keys(phi.args, phi.sequence, phi.head, phi.first_key);
    }
    return terms_of(x, bias);
  }

  // The array holds the bias until `backward`, and its gradient after it.
  class Column {
   public:
    TPP_INLINE Column(const LagBiasPolicy& policy, i64 head, int vector)
        : policy_(policy), head_(head), vector_(vector), lookup_(policy.lookup(0, head, vector)) {
      lookup_.read_keys(bias_);
      if (policy.positions_) policy.positions_->add_to(bias_, *policy.tile_, head, vector);
    }

    TPP_INLINE Terms terms(int j, Vec x) const { return terms_of(x, bias_[j]); }

    TPP_INLINE Vec backward(int j, Vec x, Vec ds, Vec dw) {
      if (!Softmax) {
        const Vec score = x + bias_[j] * kLog2E;
        const Vec gate = sigmoid2(score);
        ds = dw * gate * (1.0f + score * kLn2 * (1.0f - gate));
      }
      bias_[j] = ds;
      return ds;
    }

    TPP_INLINE void finish() const {
      lookup_.add_to_keys(bias_);
      if (policy_.positions_)
        policy_.positions_->add_gradient(bias_, *policy_.tile_, head_, vector_);
    }

   private:
    const LagBiasPolicy& policy_;
    const i64 head_;
    const int vector_;
    const Lookup lookup_;
    Vec bias_[kTileKeys];
  };

  TPP_INLINE Column column(i64 head, int vector) const { return Column(*this, head, vector); }

  void begin_block(const Block& block) {
    TablePolicy::begin_block(block);
    if (positions_) positions_->begin_block(block);
  }

  void begin_tile(const Tile& tile) {
    TablePolicy::begin_tile(tile);
    tile_ = &tile;
  }

  void end_block(const Block& block) {
    TablePolicy::end_block(block);
    if (positions_) positions_->end_block(block);
  }

  static void write_totals(const Args& args, const std::vector<const LagBiasPolicy*>& policies,
                           const Pool& pool) {
    TablePolicy::write_totals(args, policies, pool);
    if (!args.position_bias) return;
    std::vector<double> totals(args.heads * args.distances);
    for (const LagBiasPolicy* policy : policies) policy->positions_->add_gradient_to(totals);
    for (i64 head = 0; head < args.heads; ++head) {
      std::copy_n(&totals[head * args.distances], args.distances,
                  args.grad_position_bias.row(head));
    }
  }

 private:
  std::unique_ptr<PositionBias> positions_;  // null without such a bias
  const Tile* tile_ = nullptr;               // the present one
};

}  // namespace tpp::TPP_TARGET
