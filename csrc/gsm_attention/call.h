// A call of GSM attention. It declines what `_audit` in ops/gsm_attention/function.py refuses.
#pragma once

#include <cfloat>

#include "attention/call.h"

namespace tpp {

class GsmCall : public AttentionCall {
 public:
  // `spectra` has the frequency, lengthscale and weight of the keys, and then of any queries.
  GsmCall(const py::tuple& machine, py::handle request, const py::tuple& spectra, bool is_bias)
      : AttentionCall(machine, request), is_bias_(is_bias) {
    components_ = Borrowed(spectra[0], {a_.batch, a_.keys, kAny}).size(2);
    require(components_ <= 16 && spectra.size() == 3u * (1 + cross_));
    for (int n = 0; n <= cross_; ++n) read_spectrum(spectra, n);
  }

  void forward(const py::tuple& tensors, u32 seed) {
    a_.seed = seed;
    TPP_RUN(machine_, gsm_attention_forward, with_features(arguments<GsmArgs>(tensors)));
  }

  void backward(const py::tuple& tensors, const py::tuple& grads) const {
    GsmArgs a = with_features(arguments<GsmArgs>(tensors, grads));
    std::vector<float> sums[2] = {std::vector<float>(features_[0].size()),
                                  std::vector<float>(features_[cross_].size())};
    a.grad_key_features = by_position<float>(sums[0], a.keys);
    a.grad_query_features = by_position<float>(sums[1], a.queries);
    TPP_RUN(machine_, gsm_attention_backward, a);
    for (std::size_t n = 0; !cross_ && n < sums[0].size(); ++n) sums[0][n] += sums[1][n];
    for (int n = 0; n <= cross_; ++n) {
      SpectrumArgs s = spectrum_arguments(n, sums[n].data());
      const i64 count = spectra_[n][0].size();
      std::vector<float> parts(3 * count);
      s.grads = rows_of<float>(parts, count);
      TPP_RUN(machine_, spectrum_backward, s);
      for (int part = 0; part < 3; ++part) {
        borrow(grads[kLearned + 3 * n + part], n).assign(s.grads.row(part));
      }
    }
  }

 private:
  const Side& side(int n) const { return n ? queries_ : keys_; }

  Borrowed borrow(py::handle x, int n) const { return {x, {a_.batch, side(n).size, components_}}; }

  void read_spectrum(const py::tuple& spectra, int n) {
    constexpr float kLow[3] = {-1e30f, 0, -1e9f}, kHigh[3] = {1e30f, FLT_MAX, 1e9f};
    const i64 row = side(n).size * components_;
    const i64 padded = ceil_div(a_.batch * row, SpectrumArgs::kPadding) * SpectrumArgs::kPadding;
    for (int part = 0; part < 3; ++part) {
      std::vector<float>& values = spectra_[n][part] =
          borrow(spectra[3 * n + part], n).copy<float>();
      for (i64 b = 0; b < a_.batch; ++b) {
        std::fill(values.data() + b * row + side(n).length(b) * components_,
                  values.data() + (b + 1) * row, 0.0f);
      }
      bool good = true;
      for (const float x : values) good &= (x >= kLow[part]) & (x <= kHigh[part]);
      require(good);
      values.resize(padded);
    }
    features_[n].resize(3 * padded + 1);
    TPP_RUN(machine_, spectrum_forward, spectrum_arguments(n, features_[n].data()));
  }

  SpectrumArgs spectrum_arguments(int n, float* features) const {
    const auto& parts = spectra_[n];
    return {a_.batch * side(n).size,
            components_,
            side(n).times.data(),
            parts[0].data(),
            parts[1].data(),
            parts[2].data(),
            features,
            {}};
  }

  template <class T, class Vector>
  View<T> by_position(Vector& features, i64 length) const {
    return {features.data(), {length * 3 * components_, 3 * components_}};
  }

  GsmArgs with_features(GsmArgs a) const {
    a.components = components_, a.is_bias = is_bias_;
    a.key_features = by_position<const float>(features_[0], a.keys);
    a.query_features = by_position<const float>(features_[cross_], a.queries);
    return a;
  }

  bool is_bias_;
  i64 components_ = 0;
  std::vector<float> spectra_[2][3], features_[2];
};

}  // namespace tpp
