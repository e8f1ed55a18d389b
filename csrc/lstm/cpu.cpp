// A worker takes a group of sequences through time together. A step is one product of the group's
// [x | h] with all the weights, and then the gates, with the units along the lanes.
#include "common/matrix.h"
#include "common/shares.h"
#include "common/vector_math.h"
#include "lstm/args.h"
#include "product/product.h"

namespace tpp::TPP_TARGET {
namespace {

constexpr i64 kGroup = 24;
constexpr int kGates = 4;
constexpr int kInput = 0, kForget = 1, kCandidate = 2, kOutput = 3;

TPP_INLINE Vec sigmoid(Vec x) { return sigmoid2(x * kLog2E); }
TPP_INLINE Vec tanh(Vec x) { return 2.0f * sigmoid(2.0f * x) - 1.0f; }

// What both passes have: the group's [x | h], its gates and its cells, each part in whole vectors.
class Group {
 protected:
  explicit Group(const LstmArgs& a)
      : a_(a),
        inputs_(padded(a.inputs)),
        units_(padded(a.units)),
        joined_(kGroup, inputs_ + units_),
        gates_(kGroup, kGates * units_),
        cells_(kGroup, units_) {}

  // Calls visit(row of the weights, column of the gates) for each unit of each gate.
  template <class Visit>
  void each_unit(Visit visit) const {
    for (int gate = 0; gate < kGates; ++gate) {
      for (i64 u = 0; u < a_.units; ++u) visit(gate * a_.units + u, gate * units_ + u);
    }
  }

  // One sequence's hidden state or cells before step t.
  void read_before(float* to, const float* first, const float* steps, i64 b, i64 t) const {
    if (t > 0) return copy_row(to, steps + (b * a_.length + t - 1) * a_.units, a_.units);
    if (first) return copy_row(to, first + b * a_.units, a_.units);
    std::fill_n(to, units_, 0.0f);
  }

  // Fills `joined_` and `cells_` with what step t starts from.
  void read_step(i64 first, i64 count, i64 t) const {
    for (i64 r = 0, b = first; r < count; ++r, ++b) {
      copy_row(joined_.row(r), a_.x + (b * a_.length + t) * a_.inputs, a_.inputs);
      read_before(joined_.row(r) + inputs_, a_.first_hidden, a_.hidden, b, t);
      read_before(cells_.row(r), a_.first_cell, a_.cells, b, t);
    }
  }

  const LstmArgs& a_;
  const i64 inputs_, units_;
  Matrix joined_, gates_, cells_;
};

class Forward : Group {
 public:
  explicit Forward(const LstmArgs& a)
      : Group(a),
        weights_(joined_.stride(), gates_.stride()),
        bias_(1, gates_.stride()),
        new_cells_(kGroup, units_),
        hidden_(kGroup, units_) {
    each_unit([&](i64 row, i64 column) {
      // tanh(x) = 2 sigmoid(2 x) - 1, so that one loop of sigmoids serves all the gates.
      const float factor = row / a.units == kCandidate ? 2 : 1;
      for (i64 i = 0; i < a.inputs; ++i) {
        weights_.row(i)[column] = factor * a.input_weight[row * a.inputs + i];
      }
      for (i64 u = 0; u < a.units; ++u) {
        weights_.row(inputs_ + u)[column] = factor * a.hidden_weight[row * a.units + u];
      }
      bias_.row()[column] = factor * a.bias[row];
    });
  }

  void run(i64 first, i64 count) {
    for (i64 t = 0; t < a_.length; ++t) {
      read_step(first, count, t);
      multiply<0, 1>({joined_.row(), joined_.stride(), 1, weights_.row(), gates_.stride(),
                      gates_.row(), gates_.stride(), inputs_ + a_.units, false, bias_.row()},
                     count, gates_.vectors());
      open_gates(count);
      write_step(first, count, t);
    }
  }

 private:
  void open_gates(i64 count) const {
    const i64 units = units_;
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
    const i64 units = a_.units;
    for (i64 r = 0; r < count; ++r) {
      const i64 event = (first + r) * a_.length + t;
      copy_row(a_.hidden + event * units, hidden_.row(r), units);
      copy_row(a_.cells + event * units, new_cells_.row(r), units);
      for (int gate = 0; a_.gates && gate < kGates; ++gate) {
        copy_row(a_.gates + (event * kGates + gate) * units, gates_.row(r) + gate * units_, units);
      }
    }
  }

  Matrix weights_, bias_, new_cells_, hidden_;
};

class Backward : Group {
 public:
  explicit Backward(const LstmArgs& a)
      : Group(a),
        weights_(gates_.stride(), joined_.stride()),
        grad_weights_(gates_.stride(), joined_.stride()),
        grad_bias_(1, gates_.stride()),
        grad_joined_(kGroup, joined_.stride()),
        grad_cells_(kGroup, units_),
        grad_hidden_(kGroup, units_),
        squashed_(kGroup, units_) {
    each_unit([&](i64 row, i64 column) {
      copy_row(weights_.row(column), a.input_weight + row * a.inputs, a.inputs);
      copy_row(weights_.row(column) + inputs_, a.hidden_weight + row * a.units, a.units);
    });
  }

  void backward(i64 first, i64 count) {
    const i64 joined = joined_.stride();
    const i64 gates = gates_.stride();
    std::fill(grad_joined_.row(), grad_joined_.row(count), 0.0f);
    std::fill(grad_cells_.row(), grad_cells_.row(count), 0.0f);
    for (i64 t = a_.length - 1; t >= 0; --t) {
      read_step(first, count, t);
      read_results(first, count, t);
      for (i64 r = 0; r < count; ++r) differentiate_gates(r);
      multiply<0, 1>({gates_.row(), gates, 1, weights_.row(), joined, grad_joined_.row(), joined,
                      gates, false},
                     count, joined_.vectors());
      multiply<1, 0>(
          {gates_.row(), 1, gates, joined_.row(), joined, grad_weights_.row(), joined, count, true},
          gates, joined_.vectors());
      for (i64 r = 0; r < count; ++r) {
        add_row(grad_bias_.row(), gates_.row(r), gates);
        float* grad_x = a_.grad_x + ((first + r) * a_.length + t) * a_.inputs;
        copy_row(grad_x, grad_joined_.row(r), a_.inputs);
      }
    }
  }

  // Not for two workers at once.
  void add_totals() const {
    each_unit([&](i64 row, i64 column) {
      const float* from = grad_weights_.row(column);
      for (i64 i = 0; i < a_.inputs; ++i) a_.grad_input_weight[row * a_.inputs + i] += from[i];
      from += inputs_;
      for (i64 u = 0; u < a_.units; ++u) a_.grad_hidden_weight[row * a_.units + u] += from[u];
      a_.grad_bias[row] += grad_bias_.row()[column];
    });
  }

 private:
  // Fills `gates_`, `grad_hidden_`, and `squashed_` with the tanh of the new cells.
  void read_results(i64 first, i64 count, i64 t) const {
    const i64 units = a_.units;
    for (i64 r = 0; r < count; ++r) {
      const i64 event = (first + r) * a_.length + t;
      copy_row(grad_hidden_.row(r), a_.grad_hidden + event * units, units);
      copy_row(squashed_.row(r), a_.cells + event * units, units);
      for (int gate = 0; gate < kGates; ++gate) {
        copy_row(gates_.row(r) + gate * units_, a_.gates + (event * kGates + gate) * units, units);
      }
    }
    for (float *at = squashed_.row(), *end = squashed_.row(count); at < end; at += kLanes) {
      store(at, tanh(load(at)));
    }
  }

  // Replaces one sequence's gates by the gradients of what went into them.
  TPP_INLINE void differentiate_gates(i64 r) const {
    const i64 units = units_;
    for (i64 u = 0; u < units; u += kLanes) {
      float* const gates = gates_.row(r) + u;
      const Vec input = load(gates + kInput * units);
      const Vec forget = load(gates + kForget * units);
      const Vec candidate = load(gates + kCandidate * units);
      const Vec output = load(gates + kOutput * units);
      const Vec squashed = load(squashed_.row(r) + u);
      const Vec old_cell = load(cells_.row(r) + u);
      const Vec d_hidden = load(grad_hidden_.row(r) + u) + load(grad_joined_.row(r) + inputs_ + u);
      const Vec d_cell =
          load(grad_cells_.row(r) + u) + d_hidden * output * (1.0f - squashed * squashed);
      store(grad_cells_.row(r) + u, d_cell * forget);
      store(gates + kInput * units, d_cell * candidate * input * (1.0f - input));
      store(gates + kForget * units, d_cell * old_cell * forget * (1.0f - forget));
      store(gates + kCandidate * units, d_cell * input * (1.0f - candidate * candidate));
      store(gates + kOutput * units, d_hidden * squashed * output * (1.0f - output));
    }
  }

  Matrix weights_, grad_weights_, grad_bias_, grad_joined_, grad_cells_, grad_hidden_, squashed_;
};

i64 count_workers(const LstmArgs& a, const Pool& pool) {
  const double work = 1.0 * a.batch * a.length * kGates * a.units * (a.inputs + a.units);
  return std::min(pool.workers_for(work, 2e5), a.batch);
}

void run_forward(const LstmArgs& a, const Pool& pool) {
  const i64 workers = count_workers(a, pool);
  const i64 size = std::min(kGroup, ceil_div(a.batch, workers));
  WorkQueue work(ceil_div(a.batch, size), workers);
  pool.run(workers, [&](i64 w) {
    const FlushSubnormals flush;
    Forward pass(a);
    work.drain(w,
               [&](i64 group) { pass.run(group * size, std::min(size, a.batch - group * size)); });
  });
}

void run_backward(const LstmArgs& a, const Pool& pool) {
  std::fill_n(a.grad_input_weight, kGates * a.units * a.inputs, 0.0f);
  std::fill_n(a.grad_hidden_weight, kGates * a.units * a.units, 0.0f);
  std::fill_n(a.grad_bias, kGates * a.units, 0.0f);
  backward_in_shares<Backward>(a, a.batch, kGroup, count_workers(a, pool), pool);
}

}  // namespace

void lstm(const LstmArgs& a, const Pool& pool) {
  a.grad_hidden ? run_backward(a, pool) : run_forward(a, pool);
}

}  // namespace tpp::TPP_TARGET
