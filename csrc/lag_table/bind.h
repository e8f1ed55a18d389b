// Reads the arguments of ops/lag_table/cpu.py, and the operands of the attentions over a table.
#pragma once

#include <cmath>

#include "attention/bind.h"
#include "kernels.h"

namespace tpp {

// The limits are those of `check_layout` in ops/lag_table/knots.py.
inline void read_table(TableArgs& a, py::handle launch) {
  read_launch(a, launch);
  const py::object operands = TPP_ATTRIBUTE(launch, operands);
  const CheckedTensor table("table", TPP_ATTRIBUTE(operands, table),
                            {kAnySize, a.heads, kAnySize, kAnySize, 4});
  a.table = table.dense<const float>();
  a.kernels = table.size(0);
  a.types = table.size(2);
  a.pieces = table.size(3);
  a.unit = TPP_ATTRIBUTE(operands, unit).cast<double>();
  a.octave_bits = TPP_ATTRIBUTE(operands, octave_bits).cast<int>();
  a.is_signed = TPP_ATTRIBUTE(operands, signed).cast<bool>();
  const i64 sides = a.is_signed ? 2 : 1;
  require(a.octave_bits >= 0 && a.octave_bits <= 8 && a.unit > 1e-37f && a.unit < 1e37f, "table");
  require(a.pieces % sides == 0 && a.pieces / sides <= 120 << a.octave_bits, "table");
  require((a.kernels == 1 || a.kernels == 3) && a.types * a.pieces < 1 << 27, "table");
  a.key_types =
      view_of<const i32>("key_types", TPP_ATTRIBUTE(operands, key_types), {a.batch, a.keys});
  if (!a.grad_out) return;
  const CheckedTensor grad("grad", operand_grad(launch, 0),
                           {a.kernels, a.heads, a.types, a.pieces, 4});
  a.grad_table = grad.dense<float>();
}

inline TableArgs read_hawkes(py::handle launch) {
  TableArgs a{};
  read_table(a, launch);
  const py::object types = TPP_ATTRIBUTE(TPP_ATTRIBUTE(launch, operands), query_types);
  a.query_types = view_of<const i32>("query_types", types, {a.batch, a.queries});
  return a;
}

inline LagBiasArgs read_lag_bias(py::handle launch) {
  LagBiasArgs a{};
  read_table(a, launch);
  a.is_silu = TPP_ATTRIBUTE(TPP_ATTRIBUTE(launch, operands), is_silu).cast<bool>();
  return a;
}

// The networks of a `LagKernel`, with their table or its gradient.
class Networks {
 public:
  // `parameters` are the weights and then the biases. Only the types that occur in `occurring`, a
  // tuple of tensors [B, L], are run; all are if it is empty.
  Networks(const py::tuple& parameters, py::handle inputs, const py::tuple& occurring,
           py::handle table) {
    require(parameters.size() >= 4 && parameters.size() % 2 == 0, "phi");
    const CheckedTensor first("phi", parameters[0], {kAnySize, kAnySize, kAnySize, 1});
    const CheckedTensor nodes("nodes", TPP_ATTRIBUTE(inputs, nodes), {5, kAnySize, kAnySize});
    layers_ = parameters.size() / 2;
    heads_ = first.size(0);
    types_ = first.size(1);
    a_.width = first.size(2);
    a_.sides = nodes.size(1);
    a_.pieces = nodes.size(2);
    a_.inputs = nodes.view<const float>();
    const CheckedTensor coefficients("table", table, {1, heads_, types_, pieces(), 4});
    a_.table = {coefficients.dense<float>(), {pieces() * 4}};
    read_layers(parameters, a_.weights, a_.biases);
    read_samples(TPP_ATTRIBUTE(inputs, samples));
    choose(occurring);
  }

  // Returns the largest error and its piece. Types that do not occur get zeros.
  std::pair<float, i64> tabulate(const Machine& machine) {
    for (const i64 network : absent_)
      std::fill(a_.table.row(network), a_.table.row(network + 1), 0.0f);
    std::vector<float> errors(a_.networks.size() * pieces());
    a_.errors = {errors.data(), {pieces()}};
    TPP_RUN(machine, lag_table_forward, a_);
    // As unsigned numbers, the bits of errors keep their order, and NaN is the largest.
    const u32* bits = reinterpret_cast<const u32*>(errors.data());
    const i64 worst = std::max_element(bits, bits + errors.size()) - bits;
    return {errors[worst], worst % pieces()};
  }

  void differentiate(const Machine& machine, const py::tuple& grads) {
    read_layers(grads, a_.grad_weights, a_.grad_biases);
    for (const View<float>& grad : a_.grad_weights) clear(grad);
    for (const View<float>& grad : a_.grad_biases) clear(grad);
    TPP_RUN(machine, lag_table_backward, a_);
  }

 private:
  i64 count() const { return heads_ * types_; }
  i64 pieces() const { return a_.sides * a_.pieces; }
  void clear(const View<float>& by_network) const {
    std::fill(by_network.data, by_network.row(count()), 0.0f);
  }

  template <class T>
  void read_layers(const py::tuple& from, std::vector<View<T>>& weights,
                   std::vector<View<T>>& biases) const {
    for (i64 n = 0; n < layers_; ++n) {
      const i64 in = n == 0 ? 1 : a_.width;
      const i64 out = n + 1 == layers_ ? 1 : a_.width;
      const CheckedTensor weight("phi", from[n], {heads_, types_, out, in});
      const CheckedTensor bias("phi", from[layers_ + n], {heads_, types_, out});
      weights.push_back({weight.dense<T>(), {out * in}});
      biases.push_back({bias.dense<T>(), {out}});
    }
  }

  void read_samples(const py::object& given) {
    if (given.is_none()) return;
    constexpr i64 kCount = Samples::kCount;
    Samples& s = a_.samples;
    s.columns = ceil_div(6 * a_.pieces, 16) * 16;
    s.inputs = view_of<const float>("samples", TPP_ATTRIBUTE(given, inputs), {a_.sides, kCount});
    s.leftovers = view_of<const float>("samples", TPP_ATTRIBUTE(given, leftovers), {2, kCount});
    s.to_fit =
        dense_matrix<const float>("samples", TPP_ATTRIBUTE(given, to_fit), kCount, s.columns);
    s.from_pieces = dense_matrix<const float>("samples", TPP_ATTRIBUTE(given, from_pieces),
                                              4 * a_.pieces, kCount);
  }

  void choose(const py::tuple& occurring) {
    std::vector<char> occurs(types_, occurring.empty());
    for (const py::handle tensor : occurring) {
      const CheckedTensor types("types", tensor, {kAnySize, kAnySize});
      const i32* values = types.dense<const i32>();
      for (i64 n = 0; n < types.size(0) * types.size(1); ++n) {
        occurs[clamp(values[n], 0, types_ - 1)] = true;
      }
    }
    for (i64 network = 0; network < count(); ++network) {
      (occurs[network % types_] ? a_.networks : absent_).push_back(network);
    }
  }

  LagTableArgs a_{};
  std::vector<i64> absent_;  // the networks that are not run
  i64 layers_, heads_, types_;
};

}  // namespace tpp
