// Reads the arguments of ops/lag_table/cpu.py, and the operands of the attentions over a table.
#pragma once

#include <cmath>

#include "attention/bind.h"
#include "kernels.h"

namespace tpp {

// The limits are those of `check_layout` in ops/lag_table/knots.py.
inline void read_table(TableArgs& args, py::handle launch) {
  read_launch(args, launch);
  const py::object operands = TPP_ATTRIBUTE(launch, operands);
  const CheckedTensor table("table", TPP_ATTRIBUTE(operands, table),
                            {kAnySize, args.heads, kAnySize, kAnySize, 4});
  args.table = table.dense<const float>();
  args.kernels = table.size(0);
  args.types = table.size(2);
  args.pieces = table.size(3);
  args.unit = TPP_ATTRIBUTE(operands, unit).cast<double>();
  args.octave_bits = TPP_ATTRIBUTE(operands, octave_bits).cast<int>();
  args.is_signed = TPP_ATTRIBUTE(operands, signed).cast<bool>();
  const i64 sides = args.is_signed ? 2 : 1;
  require(args.octave_bits >= 0 && args.octave_bits <= 8, "table");
  require(args.unit > 1e-37f && args.unit < 1e37f, "table");
  require(args.pieces % sides == 0 && args.pieces / sides <= (120 << args.octave_bits), "table");
  require(args.kernels == 1 || args.kernels == 3, "table");
  require(args.types * args.pieces < (1 << 27), "table");
  args.far_tolerance = TPP_ATTRIBUTE(operands, far_tolerance).cast<double>();
  const py::object reach = TPP_ATTRIBUTE(operands, reach);
  args.reach =
      reach.is_none() ? HUGE_VAL : *CheckedTensor("reach", reach, {}).dense<const double>();
  args.key_types =
      view_of<const i32>("key_types", TPP_ATTRIBUTE(operands, key_types), {args.batch, args.keys});
  if (!args.grad_out) return;
  const CheckedTensor grad("grad", operand_grad(launch, 0),
                           {args.kernels, args.heads, args.types, args.pieces, 4});
  args.grad_table = grad.dense<float>();
}

inline TableArgs read_hawkes(py::handle launch) {
  TableArgs args{};
  read_table(args, launch);
  const py::object types = TPP_ATTRIBUTE(TPP_ATTRIBUTE(launch, operands), query_types);
  args.query_types = view_of<const i32>("query_types", types, {args.batch, args.queries});
  return args;
}

inline LagBiasArgs read_lag_bias(py::handle launch) {
  LagBiasArgs args{};
  read_table(args, launch);
  const py::object operands = TPP_ATTRIBUTE(launch, operands);
  args.is_silu = TPP_ATTRIBUTE(operands, is_silu).cast<bool>();
  if (!py::hasattr(operands, "position_bias")) return args;
  const CheckedTensor table("position_bias", TPP_ATTRIBUTE(operands, position_bias),
                            {args.heads, kAnySize});
  args.position_bias = table.view<const float>();
  args.distances = table.size(1);
  require(args.distances < (1 << 30), "position_bias");
  args.places =
      view_of<const i32>("places", TPP_ATTRIBUTE(operands, places), {args.batch, args.queries});
  if (!args.grad_out) return args;
  args.grad_position_bias =
      view_of<float>("grad", operand_grad(launch, 1), {args.heads, args.distances});
  return args;
}

// The networks of a `LagKernel`, with their table or its gradient.
class Networks {
 public:
  // `parameters` are the weights and then the biases. Only the types that occur in `occurring`, a
  // tuple of tensors [B, L], are run; all are if it is empty.
  Networks(const py::tuple& parameters, py::handle inputs, const py::tuple& occurring,
           py::handle table) {
    require(parameters.size() >= 4 && parameters.size() % 2 == 0, "phi");
    const CheckedTensor first_weight("phi", parameters[0], {kAnySize, kAnySize, kAnySize, 1});
    const CheckedTensor nodes("nodes", TPP_ATTRIBUTE(inputs, nodes), {5, kAnySize, kAnySize});
    layers_ = parameters.size() / 2;
    heads_ = first_weight.size(0);
    types_ = first_weight.size(1);
    args_.width = first_weight.size(2);
    args_.sides = nodes.size(1);
    args_.pieces = nodes.size(2);
    args_.inputs = nodes.view<const float>();
    const CheckedTensor coefficients("table", table, {1, heads_, types_, pieces(), 4});
    args_.table = {coefficients.dense<float>(), {pieces() * 4}};
    read_layers(parameters, args_.weights, args_.biases);
    read_samples(TPP_ATTRIBUTE(inputs, samples));
    choose_networks(occurring);
  }

  // Returns the largest error and its piece. Types that do not occur get zeros.
  std::pair<float, i64> tabulate(const Machine& machine) {
    for (const i64 network : absent_) {
      std::fill(args_.table.row(network), args_.table.row(network + 1), 0.0f);
    }
    std::vector<float> errors(args_.networks.size() * pieces());
    args_.errors = {errors.data(), {pieces()}};
    TPP_RUN(machine, lag_table_forward, args_);
    // As unsigned numbers, the bits of errors keep their order, and NaN is the largest.
    const u32* bits = reinterpret_cast<const u32*>(errors.data());
    const i64 worst = std::max_element(bits, bits + errors.size()) - bits;
    return {errors[worst], worst % pieces()};
  }

  void differentiate(const Machine& machine, const py::tuple& grads) {
    read_layers(grads, args_.grad_weights, args_.grad_biases);
    for (const View<float>& grad : args_.grad_weights) clear(grad);
    for (const View<float>& grad : args_.grad_biases) clear(grad);
    TPP_RUN(machine, lag_table_backward, args_);
  }

 private:
  i64 network_count() const { return heads_ * types_; }
  i64 pieces() const { return args_.sides * args_.pieces; }
  void clear(const View<float>& by_network) const {
    std::fill(by_network.data, by_network.row(network_count()), 0.0f);
  }

  template <class T>
  void read_layers(const py::tuple& tensors, std::vector<View<T>>& weights,
                   std::vector<View<T>>& biases) const {
    for (i64 n = 0; n < layers_; ++n) {
      const i64 fan_in = n == 0 ? 1 : args_.width;
      const i64 fan_out = n + 1 == layers_ ? 1 : args_.width;
      const CheckedTensor weight("phi", tensors[n], {heads_, types_, fan_out, fan_in});
      const CheckedTensor bias("phi", tensors[layers_ + n], {heads_, types_, fan_out});
      weights.push_back({weight.dense<T>(), {fan_out * fan_in}});
      biases.push_back({bias.dense<T>(), {fan_out}});
    }
  }

  void read_samples(const py::object& given) {
    if (given.is_none()) return;
    constexpr i64 kCount = Samples::kCount;
    Samples& samples = args_.samples;
    samples.columns = ceil_div(6 * args_.pieces, 16) * 16;
    samples.inputs =
        view_of<const float>("samples", TPP_ATTRIBUTE(given, inputs), {args_.sides, kCount});
    samples.leftovers =
        view_of<const float>("samples", TPP_ATTRIBUTE(given, leftovers), {2, kCount});
    samples.to_fit =
        dense_matrix<const float>("samples", TPP_ATTRIBUTE(given, to_fit), kCount, samples.columns);
    samples.from_pieces = dense_matrix<const float>("samples", TPP_ATTRIBUTE(given, from_pieces),
                                                    4 * args_.pieces, kCount);
  }

  void choose_networks(const py::tuple& occurring) {
    std::vector<char> occurs(types_, occurring.empty());
    for (const py::handle tensor : occurring) {
      const CheckedTensor types("types", tensor, {kAnySize, kAnySize});
      const i32* values = types.dense<const i32>();
      for (i64 n = 0; n < types.size(0) * types.size(1); ++n) {
        occurs[clamp(values[n], 0, types_ - 1)] = true;
      }
    }
    for (i64 network = 0; network < network_count(); ++network) {
      std::vector<i64>& list = occurs[network % types_] ? args_.networks : absent_;
      list.push_back(network);
    }
  }

  LagTableArgs args_{};
  std::vector<i64> absent_;  // the networks that are not run
  i64 layers_;
  i64 heads_;
  i64 types_;
};

}  // namespace tpp
