// A call of Hawkes attention. Its table holds only the types that occur in the batch.
#pragma once

#include "attention/call.h"

namespace tpp {

class HawkesCall : public AttentionCall {
 public:
  HawkesCall(const py::tuple& machine, py::handle request, py::handle types, py::handle query_types)
      : AttentionCall(machine, request) {
    key_types_ = read_types(types, keys_);
    if (cross_) query_types_ = read_types(query_types, queries_);
    if (used_.empty()) used_.push_back(0);
  }

  // Tabulates the MLPs with these weights and then biases, on `inputs` [5, sides, pieces].
  // Returns the largest error and its piece.
  std::pair<float, i64> tabulate(const py::tuple& parameters, py::handle inputs, float unit,
                                 int octave_bits, bool is_signed) {
    require(parameters.size() >= 4 && parameters.size() % 2 == 0);
    const Borrowed first(parameters[0], {a_.heads, kAny, kAny, 1}),
        nodes(inputs, {5, 1 + is_signed, kAny});
    const i64 pieces = nodes.size(1) * nodes.size(2);
    set_grid({1, a_.heads, first.size(1), pieces, unit, octave_bits, is_signed});
    layers_ = parameters.size() / 2, width_ = first.size(2), inputs_ = nodes.copy<float>();
    networks_.clear();
    for (i64 h = 0; h < a_.heads; ++h) {
      for (const i64 type : used_) networks_.push_back(h * grid_.types + type);
    }
    std::vector<float> errors(networks_.size() * grid_.pieces);
    LagTableArgs a = mlp_arguments(parameters, 0, table_.get());
    a.errors = rows_of<float>(errors, grid_.pieces);
    TPP_RUN(machine_, lag_table_forward, a);
    std::size_t worst = 0;
    for (std::size_t n = 0; n < errors.size(); ++n) {
      if (std::isnan(errors[n])) return {errors[n], n % grid_.pieces};
      if (errors[n] > errors[worst]) worst = n;
    }
    return {errors[worst], worst % grid_.pieces};
  }

  // Takes coefficients [kernels, H or 1, K, pieces, 4] instead.
  void use_table(py::handle coefficients, float unit, int octave_bits, bool is_signed) {
    const Borrowed c(coefficients, {kAny, kAny, kAny, kAny, 4});
    require((c.size(0) == 1 || c.size(0) == 3) && (c.size(1) == 1 || c.size(1) == a_.heads));
    set_grid({c.size(0), c.size(1), c.size(2), c.size(3), unit, octave_bits, is_signed});
    layers_ = 0;
    each_row(c.dense(), table_.get(),
             [](float* theirs, float* own, i64 size) { std::copy_n(theirs, size, own); });
  }

  void forward(const py::tuple& tensors, u32 seed) {
    a_.seed = seed;
    TPP_RUN(machine_, hawkes_attention_forward, with_table(arguments<HawkesArgs>(tensors)));
  }

  void backward(const py::tuple& tensors, const py::tuple& grads) const {
    HawkesArgs a = with_table(arguments<HawkesArgs>(tensors, grads));
    std::vector<float> sums(table_size());
    a.grad_table.data = sums.data();
    TPP_RUN(machine_, hawkes_attention_backward, a);
    const TableShape& g = grid_;
    if (!layers_) {
      float* grad = Borrowed(grads[kLearned], {g.kernels, g.heads, g.types, g.pieces, 4}).dense();
      std::fill_n(grad, g.kernels * g.heads * g.types * g.pieces * 4, 0.0f);
      return each_row(grad, sums.data(), [](float* theirs, float* own, i64 size) {
        for (i64 n = 0; n < size; ++n) theirs[n] += own[n];
      });
    }
    LagTableArgs mlp = mlp_arguments(tensors, kLearned, sums.data());
    read_layers(grads, kLearned, mlp.grad_weights, mlp.grad_biases);
    for (const auto* views : {&mlp.grad_weights, &mlp.grad_biases}) {
      for (const View<float>& x : *views) std::fill(x.data, x.row(g.heads * g.types), 0.0f);
    }
    TPP_RUN(machine_, lag_table_backward, mlp);
  }

 private:
  static constexpr i64 kMostTypes = 1 << 20;

  // Of the whole table, with every type.
  struct TableShape {
    i64 kernels, heads, types, pieces;
    float unit;
    int octave_bits;
    bool is_signed;
  };

  // Numbers the types as they first occur.
  std::vector<i32> read_types(py::handle types, const Side& side) {
    std::vector<i32> slots(a_.batch * side.size);
    untyped_ |= types.is_none();
    if (types.is_none()) return slots;
    const std::vector<i64> given = Borrowed(types, {a_.batch, side.size}).copy<i64>();
    for (i64 b = 0; b < a_.batch; ++b) {
      for (i64 n = b * side.size, end = n + side.length(b); n < end; ++n) {
        require(given[n] >= 0 && given[n] < kMostTypes);
        if (given[n] >= static_cast<i64>(slot_of_.size())) slot_of_.resize(given[n] + 1, -1);
        i32& slot = slot_of_[given[n]];
        if (slot < 0) slot = used_.size(), used_.push_back(given[n]);
        slots[n] = slot;
      }
    }
    return slots;
  }

  // The limits are those of `check_layout` in ops/hawkes_attention/grid.py.
  void set_grid(const TableShape& g) {
    const i64 sides = 1 + g.is_signed;
    require(static_cast<i64>(slot_of_.size()) <= g.types && (!untyped_ || g.types == 1));
    require(g.octave_bits >= 0 && g.octave_bits <= 8 && g.unit > 1e-37f && g.unit < 1e37f);
    require(g.pieces % sides == 0 && g.pieces / sides <= 120 << g.octave_bits);
    require(g.types * g.pieces < 1 << 27);
    grid_ = g;
    table_.reset(new float[table_size()]);
  }

  i64 table_size() const { return grid_.kernels * a_.heads * used_.size() * grid_.pieces * 4; }

  // Pairs each row of the call's own table with its row in a whole one.
  template <class Visit>
  void each_row(float* whole, float* own, Visit visit) const {
    const i64 size = grid_.pieces * 4;
    for (i64 n = 0; n < grid_.kernels * a_.heads; ++n) {
      const i64 head = n / a_.heads * grid_.heads + n % grid_.heads;
      for (const i64 type : used_)
        visit(whole + (head * grid_.types + type) * size, own, size), own += size;
    }
  }

  template <class T>
  void read_layers(const py::tuple& from, i64 first, std::vector<View<T>>& weights,
                   std::vector<View<T>>& biases) const {
    for (i64 n = 0; n < layers_; ++n) {
      const i64 in = n == 0 ? 1 : width_, out = n + 1 == layers_ ? 1 : width_;
      const Borrowed weight(from[first + n], {a_.heads, grid_.types, out, in});
      const Borrowed bias(from[first + layers_ + n], {a_.heads, grid_.types, out});
      weights.push_back({weight.dense(), {out * in}}), biases.push_back({bias.dense(), {out}});
    }
  }

  LagTableArgs mlp_arguments(const py::tuple& from, i64 first, float* table) const {
    LagTableArgs a{};
    a.networks = networks_.size(), a.width = width_;
    a.sides = 1 + grid_.is_signed, a.pieces = grid_.pieces / a.sides;
    a.chosen = rows_of<const i64>(networks_);
    a.inputs = {inputs_.data(), {grid_.pieces, a.pieces}};
    a.table = {table, {grid_.pieces * 4}};
    read_layers(from, first, a.weights, a.biases);
    return a;
  }

  HawkesArgs with_table(HawkesArgs a) const {
    require(table_ != nullptr);
    a.key_types = rows_of<const i32>(key_types_, a.keys);
    a.query_types = cross_ ? rows_of<const i32>(query_types_, a.queries) : a.key_types;
    a.table.data = table_.get();
    a.kernels = grid_.kernels, a.types = used_.size(), a.pieces = grid_.pieces;
    a.unit = grid_.unit, a.octave_bits = grid_.octave_bits, a.is_signed = grid_.is_signed;
    return a;
  }

  std::vector<i32> key_types_, query_types_, slot_of_;
  std::vector<i64> used_, networks_;
  bool untyped_ = false;
  TableShape grid_{};
  std::unique_ptr<float[]> table_;
  i64 layers_ = 0, width_ = 0;  // of the MLPs, if the table came from them
  std::vector<float> inputs_;
};

}  // namespace tpp
