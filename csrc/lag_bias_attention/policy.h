// Lag-bias attention as a policy of the tiled loop. With a softmax, s = x + bias and w = 1.
// Without one, w = silu(x + bias).
#pragma once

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
  using Args = TableArgs;
  using TablePolicy::TablePolicy;
  static constexpr bool kSoftmax = Softmax;

  // For decode.h.
  template <class Phi>
  TPP_INLINE static Terms decode(Vec x, const Phi& phi) {
    return terms_of(x, phi.of_keys(0));
  }

  // The array holds the bias until `backward`, and its gradient after it.
  class Column {
   public:
    TPP_INLINE explicit Column(Lookup lookup) : lookup_(lookup) { lookup.read_keys(bias_); }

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

    TPP_INLINE void finish() const { lookup_.add_to_keys(bias_); }

   private:
    const Lookup lookup_;
    Vec bias_[kTileKeys];
  };

  TPP_INLINE Column column(i64 head, int vector) const { return Column(lookup(0, head, vector)); }
};

}  // namespace tpp::TPP_TARGET
