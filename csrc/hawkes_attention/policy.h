// Hawkes attention as a policy of the tiled loop: s = x phi_q phi_k, w = phi_v, u = 1.
#pragma once

#include "lag_table/tiles.h"

namespace tpp::TPP_TARGET {

// With ThreeKernels false, query and key read the same table, and phi_v = phi_k.
template <bool ThreeKernels>
class HawkesPolicy : public TablePolicy<true> {
  static constexpr int kQueryKernel = 0;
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
    const Vec score = x * phi.of_query(kQueryKernel) * key;
    const Vec weight = ThreeKernels ? phi.of_keys(kValueKernel) : key;
    return {score, weight, splat(1)};
  }

  // Each array holds phi until `backward`, and phi's gradient after it.
  class Column {
   public:
    TPP_INLINE Column(Lookup query_lookup, Lookup key_lookup, Lookup value_lookup)
        : query_lookup_(query_lookup), key_lookup_(key_lookup), value_lookup_(value_lookup) {
      query_lookup.read_queries(query_);
      key_lookup.read_keys(key_);
      if (ThreeKernels) value_lookup.read_keys(value_);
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
      query_lookup_.add_to_queries(query_);
      key_lookup_.add_to_keys(key_);
      if (ThreeKernels) value_lookup_.add_to_keys(value_);
    }

   private:
    const Lookup query_lookup_;
    const Lookup key_lookup_;
    const Lookup value_lookup_;
    Vec query_[kTileKeys];
    Vec key_[kTileKeys];
    Vec value_[ThreeKernels ? kTileKeys : 1];
  };

  TPP_INLINE Column column(i64 head, int vector) const {
    return Column(lookup(kQueryKernel, head, vector), lookup(kKeyKernel, head, vector),
                  lookup(kValueKernel, head, vector));
  }
};

}  // namespace tpp::TPP_TARGET
