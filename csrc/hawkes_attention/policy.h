// Hawkes attention as a policy of the tiled loop: s = x phi_q phi_k, w = phi_v, u = 1.
#pragma once

#include "lag_table/tiles.h"

namespace tpp::TPP_TARGET {

// With ThreeKernels false, one table serves query and key, and phi_v = phi_k.
template <bool ThreeKernels>
class HawkesPolicy : public TablePolicy<true> {
  static constexpr int kKeyKernel = ThreeKernels ? 1 : 0;
  static constexpr int kValueKernel = ThreeKernels ? 2 : 0;

 public:
  using Args = TableArgs;
  using TablePolicy::TablePolicy;
  static constexpr bool kSoftmax = true;

  // For decode.h.
  template <class Phi>
  TPP_INLINE static Terms decode(Vec x, const Phi& phi) {
    const Vec key = phi.of_keys(kKeyKernel);
    return {x * phi.of_query(0) * key, ThreeKernels ? phi.of_keys(kValueKernel) : key, splat(1)};
  }

  // Each array holds phi until `backward`, and phi's gradient after it.
  class Column {
   public:
    TPP_INLINE Column(Lookup of_query, Lookup of_key, Lookup of_value)
        : of_query_(of_query), of_key_(of_key), of_value_(of_value) {
      of_query.read_queries(query_);
      of_key.read_keys(key_);
      if (ThreeKernels) of_value.read_keys(value_);
    }

    TPP_INLINE Terms terms(int j, Vec x) const {
      return {x * query_[j] * key_[j], ThreeKernels ? value_[j] : key_[j], splat(1)};
    }

    TPP_INLINE Vec backward(int j, Vec x, Vec ds, Vec dw) {
      const Vec query = query_[j];
      const Vec key = key_[j];
      const Vec d_product = ds * x * kLn2;
      query_[j] = d_product * key;
      key_[j] = ThreeKernels ? d_product * query : d_product * query + dw;
      if (ThreeKernels) value_[j] = dw;
      return ds * query * key;
    }

    TPP_INLINE void finish() const {
      of_query_.add_to_queries(query_);
      of_key_.add_to_keys(key_);
      if (ThreeKernels) of_value_.add_to_keys(value_);
    }

   private:
    const Lookup of_query_, of_key_, of_value_;
    Vec query_[kTileKeys], key_[kTileKeys], value_[ThreeKernels ? kTileKeys : 1];
  };

  TPP_INLINE Column column(i64 head, int v) const {
    return Column(lookup(0, head, v), lookup(kKeyKernel, head, v), lookup(kValueKernel, head, v));
  }
};

}  // namespace tpp::TPP_TARGET
