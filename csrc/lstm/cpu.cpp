// A worker takes a group of sequences through time together. A step is one product of the group's
// [x | h] with all the weights, and then the gates, with the units along the lanes.
#include "common/matrix.h"
#include "common/shares.h"
#include "common/vector_math.h"
#include "lstm/args.h"
#include "product/product.h"

namespace tpp::TPP_TARGET {
namespace {

constexpr i64 kGroupSize = 24;
constexpr int kGates = 4;
enum Gate { kInput, kForget, kCandidate, kOutput };

TPP_INLINE Vec sigmoid(Vec x) { return sigmoid2(x * kLog2E); }
TPP_INLINE Vec tanh(Vec x) { return 2.0f * sigmoid(2.0f * x) - 1.0f; }

// What both passes have: the group's [x | h], its gates and its cells, each part in whole vectors.
class Group {
 protected:
  explicit Group(const LstmArgs& args)
      : args_(args),
        padded_inputs_(padded(args.inputs)),
        padded_units_(padded(args.units)),
        joined_(kGroupSize, padded_inputs_ + padded_units_),
        gates_(kGroupSize, kGates * padded_units_),
        cells_(kGroupSize, padded_units_) {}

  // Calls visit(row of the weights, column of the gates) for each unit of each gate.
  template <class Visit>
  void each_unit(Visit visit) const {
    for (int gate = 0; gate < kGates; ++gate) {
      for (i64 u = 0; u < args_.units; ++u) visit(gate * args_.units + u, gate * padded_units_ + u);
    }
  }

  // Reads one sequence's hidden state or cells before step t.
  void read_before(float* to, const float* first, const float* steps, i64 sequence, i64 t) const {
    if (t > 0) {
      return copy_row(to, steps + (sequence * args_.length + t - 1) * args_.units, args_.units);
    }
    if (first) return copy_row(to, first + sequence * args_.units, args_.units);
    std::fill_n(to, padded_units_, 0.0f);
  }

  // Fills `joined_` and `cells_` with what step t starts from.
  void read_step(i64 first, i64 count, i64 t) const {
    for (i64 r = 0; r < count; ++r) {
      const i64 sequence = first + r;
      const i64 event = sequence * args_.length + t;
      copy_row(joined_.row(r), args_.x + event * args_.inputs, args_.inputs);
      read_before(joined_.row(r) + padded_inputs_, args_.first_hidden, args_.hidden, sequence, t);
      read_before(cells_.row(r), args_.first_cell, args_.cells, sequence, t);
    }
  }

  const LstmArgs& args_;
  const i64 padded_inputs_;
  const i64 padded_units_;
  Matrix joined_;
  Matrix gates_;
  Matrix cells_;
};

class Forward : Group {
 public:
  explicit Forward(const LstmArgs& args)
      : Group(args),
        weights_(joined_.stride(), gates_.stride()),
        bias_(1, gates_.stride()),
        new_cells_(kGroupSize, padded_units_),
        hidden_(kGroupSize, padded_units_) {
    each_unit([&](i64 row, i64 column) {
      // tanh(x) = 2 sigmoid(2 x) - 1, so that one loop of sigmoids does all the gates.
      const float factor = row / args.units == kCandidate ? 2 : 1;
      for (i64 i = 0; i < args.inputs; ++i) {
        weights_.row(i)[column] = factor * args.input_weight[row * args.inputs + i];
      }
      for (i64 u = 0; u < args.units; ++u) {
        weights_.row(padded_inputs_ + u)[column] =
            factor * args.hidden_weight[row * args.units + u];
      }
      bias_.row()[column] = factor * args.bias[row];
    });
  }

  void run(i64 first, i64 count) {
    for (i64 t = 0; t < args_.length; ++t) {
      read_step(first, count, t);
      Product product;
      product.a = {joined_.row(), joined_.stride()};
      product.b = {weights_.row(), gates_.stride()};
      product.c = {gates_.row(), gates_.stride()};
      product.depth = padded_inputs_ + args_.units;
      product.bias = bias_.row();
      multiply<Layout::kRowMajor>(product, count, gates_.vectors());
      apply_gates(count);
      write_step(first, count, t);
    }
  }

 private:
  void apply_gates(i64 count) const {
    const i64 units = padded_units_;
    float* gates = gates_.row();
    for (float *at = gates, *end = gates_.row(count); at < end; at += kLanes) {
      store(at, sigmoid(load(at)));
    }
    const float* old_cells = cells_.row();
    float* cells = new_cells_.row();
    float* hidden = hidden_.row();
    for (i64 r = 0, n = 0; r < count; ++r, gates += kGates * units) {
      for (i64 u = 0; u < units; u += kLanes, n += kLanes) {
        const auto gate = [&](int which) TPP_LAMBDA { return load(gates + which * units + u); };
        const Vec candidate = 2.0f * gate(kCandidate) - 1.0f;
        store(gates + kCandidate * units + u, candidate);
        store(cells + n, gate(kForget) * load(old_cells + n) + gate(kInput) * candidate);
        store(hidden + n, gate(kOutput));
      }
    }
    for (i64 n = 0; n < count * units; n += kLanes) {
      store(hidden + n, load(hidden + n) * tanh(load(cells + n)));
    }
  }

  void write_step(i64 first, i64 count, i64 t) const {
    const i64 units = args_.units;
    for (i64 r = 0; r < count; ++r) {
      const i64 event = (first + r) * args_.length + t;
      copy_row(args_.hidden + event * units, hidden_.row(r), units);
      copy_row(args_.cells + event * units, new_cells_.row(r), units);
      for (int gate = 0; args_.gates && gate < kGates; ++gate) {
        copy_row(args_.gates + (event * kGates + gate) * units,
                 gates_.row(r) + gate * padded_units_, units);
      }
    }
  }

  Matrix weights_;
  Matrix bias_;
  Matrix new_cells_;
  Matrix hidden_;
};

class Backward : Group {
 public:
  explicit Backward(const LstmArgs& args)
      : Group(args),
        weights_(gates_.stride(), joined_.stride()),
        grad_weights_(gates_.stride(), joined_.stride()),
        grad_bias_(1, gates_.stride()),
        grad_joined_(kGroupSize, joined_.stride()),
        grad_cells_(kGroupSize, padded_units_),
        grad_hidden_(kGroupSize, padded_units_),
        tanh_cells_(kGroupSize, padded_units_) {
    each_unit([&](i64 row, i64 column) {
      copy_row(weights_.row(column), args.input_weight + row * args.inputs, args.inputs);
      copy_row(weights_.row(column) + padded_inputs_, args.hidden_weight + row * args.units,
               args.units);
    });
  }

  void backward(i64 first, i64 count) {
    const i64 joined = joined_.stride();
    const i64 gates = gates_.stride();
    std::fill(grad_joined_.row(), grad_joined_.row(count), 0.0f);
    std::fill(grad_cells_.row(), grad_cells_.row(count), 0.0f);
    for (i64 t = args_.length - 1; t >= 0; --t) {
      read_step(first, count, t);
      read_results(first, count, t);
      for (i64 r = 0; r < count; ++r) differentiate_gates(r);

      Product to_inputs;
      to_inputs.a = {gates_.row(), gates};
      to_inputs.b = {weights_.row(), joined};
      to_inputs.c = {grad_joined_.row(), joined};
      to_inputs.depth = gates;
      multiply<Layout::kRowMajor>(to_inputs, count, joined_.vectors());

      Product to_weights;
      to_weights.a = {gates_.row(), gates};
      to_weights.b = {joined_.row(), joined};
      to_weights.c = {grad_weights_.row(), joined};
      to_weights.depth = count;
      to_weights.accumulate = true;
      multiply<Layout::kTransposed>(to_weights, gates, joined_.vectors());

      for (i64 r = 0; r < count; ++r) {
        add_row(grad_bias_.row(), gates_.row(r), gates);
        float* grad_x = args_.grad_x + ((first + r) * args_.length + t) * args_.inputs;
        copy_row(grad_x, grad_joined_.row(r), args_.inputs);
      }
    }
  }

  // Adds its gradients of the parameters to the tensors'. Not for two workers at once.
  void add_totals() const {
    each_unit([&](i64 row, i64 column) {
      const float* from = grad_weights_.row(column);
      for (i64 i = 0; i < args_.inputs; ++i) {
        args_.grad_input_weight[row * args_.inputs + i] += from[i];
      }
      from += padded_inputs_;
      for (i64 u = 0; u < args_.units; ++u) {
        args_.grad_hidden_weight[row * args_.units + u] += from[u];
      }
      args_.grad_bias[row] += grad_bias_.row()[column];
    });
  }

 private:
  // Fills `gates_`, `grad_hidden_`, and `tanh_cells_` with the tanh of the new cells.
  void read_results(i64 first, i64 count, i64 t) const {
    const i64 units = args_.units;
    for (i64 r = 0; r < count; ++r) {
      const i64 event = (first + r) * args_.length + t;
      copy_row(grad_hidden_.row(r), args_.grad_hidden + event * units, units);
      copy_row(tanh_cells_.row(r), args_.cells + event * units, units);
      for (int gate = 0; gate < kGates; ++gate) {
        copy_row(gates_.row(r) + gate * padded_units_,
                 args_.gates + (event * kGates + gate) * units, units);
      }
    }
    for (float *at = tanh_cells_.row(), *end = tanh_cells_.row(count); at < end; at += kLanes) {
      store(at, tanh(load(at)));
    }
  }

  // Replaces one sequence's gates by the gradients of what went into them.
  TPP_INLINE void differentiate_gates(i64 r) const {
    const i64 units = padded_units_;
    for (i64 u = 0; u < units; u += kLanes) {
      float* const gates = gates_.row(r) + u;
      const Vec input = load(gates + kInput * units);
      const Vec forget = load(gates + kForget * units);
      const Vec candidate = load(gates + kCandidate * units);
      const Vec output = load(gates + kOutput * units);
      const Vec tanh_cell = load(tanh_cells_.row(r) + u);
      const Vec old_cell = load(cells_.row(r) + u);
      const Vec d_hidden =
          load(grad_hidden_.row(r) + u) + load(grad_joined_.row(r) + padded_inputs_ + u);
      const Vec d_cell =
          load(grad_cells_.row(r) + u) + d_hidden * output * (1.0f - tanh_cell * tanh_cell);
      store(grad_cells_.row(r) + u, d_cell * forget);
      store(gates + kInput * units, d_cell * candidate * input * (1.0f - input));
      store(gates + kForget * units, d_cell * old_cell * forget * (1.0f - forget));
      store(gates + kCandidate * units, d_cell * input * (1.0f - candidate * candidate));
      store(gates + kOutput * units, d_hidden * tanh_cell * output * (1.0f - output));
    }
  }

  Matrix weights_;
  Matrix grad_weights_;
  Matrix grad_bias_;
  Matrix grad_joined_;
  Matrix grad_cells_;
  Matrix grad_hidden_;
  Matrix tanh_cells_;
};

i64 count_workers(const LstmArgs& args, const Pool& pool) {
  const double work =
      1.0 * args.batch * args.length * kGates * args.units * (args.inputs + args.units);
  return std::min(pool.workers_for(work, 2e5), args.batch);
}

void run_forward(const LstmArgs& args, const Pool& pool) {
  const i64 workers = count_workers(args, pool);
  const i64 group_size = std::min(kGroupSize, ceil_div(args.batch, workers));
  WorkQueue queue(ceil_div(args.batch, group_size), workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    Forward pass(args);
    queue.drain(worker, [&](i64 group) {
      const i64 first = group * group_size;
      pass.run(first, std::min(group_size, args.batch - first));
    });
  });
}

void run_backward(const LstmArgs& args, const Pool& pool) {
  std::fill_n(args.grad_input_weight, kGates * args.units * args.inputs, 0.0f);
  std::fill_n(args.grad_hidden_weight, kGates * args.units * args.units, 0.0f);
  std::fill_n(args.grad_bias, kGates * args.units, 0.0f);
  backward_in_shares<Backward>(args, args.batch, kGroupSize, count_workers(args, pool), pool);
}

}  // namespace

void lstm(const LstmArgs& args, const Pool& pool) {
  if (args.grad_hidden) return run_backward(args, pool);
  run_forward(args, pool);
}

}  // namespace tpp::TPP_TARGET
