// The table of a LagKernel in one pass, and its gradient in another.
//
// A network is first run on a few samples; see ops/lag_table/samples.py. If they determine each of
// its units, its pieces are a product of the samples with a matrix. If not, it is fitted directly.
#include "common/matrix.h"
#include "common/threads.h"
#include "lag_table/direct.h"
#include "product/product.h"

namespace tpp::TPP_TARGET {
namespace {

constexpr int kSamples = Samples::kCount;
constexpr int kSampleVectors = kSamples / kLanes;
constexpr i64 kGroup = 6;                  // of networks, in one product
constexpr float kLargestLeftover = 1e-6f;  // about ten roundings of a float

// Runs the network on one side's samples, and tells whether they determine it.
template <bool Backward>
bool sample(const LagTableArgs& a, Network<kSampleVectors, Backward>& network, i64 index,
            i64 side) {
  copy_row(reinterpret_cast<float*>(network.input()), a.samples.inputs.row(side), kSamples);
  network.run(a.networks[index]);
  const float* highest = a.samples.leftovers.row(0);
  const float* second = a.samples.leftovers.row(1);
  const auto* units = network.units();
  const i64 count = network.unit_count();
  auto is_small = Quad{} == 0;
  for (i64 u = 0; u < count; u += 2) {
    const i64 next = std::min(u + 1, count - 1);
    Vec x[4] = {};
    TPP_UNROLL
    for (int n = 0; n < kSampleVectors; ++n) {
      x[0] += units[u][n] * load(highest + n * kLanes);
      x[1] += units[u][n] * load(second + n * kLanes);
      x[2] += units[next][n] * load(highest + n * kLanes);
      x[3] += units[next][n] * load(second + n * kLanes);
    }
    const Quad leftovers = sum_each(std::move(x));
    is_small &= leftovers * leftovers <= kLargestLeftover * kLargestLeftover;
  }
  return is_small[0] && is_small[1] && is_small[2] && is_small[3];
}

class Forward {
 public:
  explicit Forward(const LagTableArgs& a)
      : a_(a),
        sampled_(a),
        direct_(a),
        values_(kGroup, kSamples),
        fits_(kGroup, a.samples.columns) {}

  void run(i64 first, i64 count, i64 side) {
    i64 smooth[kGroup];
    i64 smooth_count = 0;
    for (i64 index = first; index < first + count; ++index) {
      if (a_.samples.inputs && sample(a_, sampled_, index, side)) {
        const float* values = reinterpret_cast<const float*>(sampled_.output());
        copy_row(values_.row(smooth_count), values, kSamples);
        smooth[smooth_count++] = index;
      } else {
        fit_directly(a_, direct_, index, side);
      }
    }
    if (!smooth_count) return;
    multiply<0, 1>({values_.row(), kSamples, 1, a_.samples.to_fit, a_.samples.columns, fits_.row(),
                    fits_.stride(), kSamples, false},
                   smooth_count, ceil_div(6 * a_.pieces, kLanes));
    for (i64 n = 0; n < smooth_count; ++n) write(fits_.row(n), smooth[n], side);
  }

 private:
  void write(const float* fit, i64 index, i64 side) const {
    const i64 pieces = a_.pieces;
    copy_row(a_.table.row(a_.networks[index]) + 4 * side * pieces, fit, 4 * pieces);
    const float* __restrict misses = fit + 4 * pieces;
    const float* __restrict middles = misses + pieces;
    float* __restrict errors = a_.errors.row(index) + side * pieces;
    for (i64 p = 0; p < pieces; ++p) {
      errors[p] = std::abs(misses[p]) / std::max(std::abs(middles[p]), 1.0f);
    }
  }

  const LagTableArgs& a_;
  Network<kSampleVectors, false> sampled_;
  Network<4, false> direct_;
  Matrix values_, fits_;
};

class Backward {
 public:
  explicit Backward(const LagTableArgs& a)
      : a_(a),
        sampled_(a),
        direct_(a),
        sums_(a),
        grad_pieces_(kGroup, a.samples.columns),
        grad_values_(kGroup) {}

  void run(i64 first, i64 count, i64 side) {
    if (a_.samples.inputs) find_grad_values(first, count, side);
    for (i64 n = 0, index = first; n < count; ++n, ++index) {
      if (a_.samples.inputs && sample(a_, sampled_, index, side)) {
        sampled_.differentiate(a_.networks[index], grad_values_[n], sums_.cleared());
      } else {
        differentiate_directly(a_, direct_, index, side, sums_.cleared());
      }
      sums_.add_to(a_.networks[index]);
    }
  }

 private:
  void find_grad_values(i64 first, i64 count, i64 side) const {
    const i64 size = 4 * a_.pieces;
    for (i64 n = 0; n < count; ++n) {
      copy_row(grad_pieces_.row(n), a_.table.row(a_.networks[first + n]) + side * size, size);
    }
    float* grad_values = reinterpret_cast<float*>(grad_values_.get());
    multiply<0, 1>({grad_pieces_.row(), grad_pieces_.stride(), 1, a_.samples.from_pieces, kSamples,
                    grad_values, kSamples, size, false},
                   count, kSampleVectors);
  }

  const LagTableArgs& a_;
  Network<kSampleVectors, true> sampled_;
  Network<3, true> direct_;
  ParameterSums sums_;
  Matrix grad_pieces_;
  Buffer<Vec[kSampleVectors]> grad_values_;
};

template <class Pass>
void for_networks(const LagTableArgs& a, const Pool& pool) {
  const i64 networks = a.networks.size();
  const i64 nodes = a.samples.inputs ? kSamples : 4 * a.pieces;
  const i64 workers = pool.workers_for(1.0 * networks * a.sides * nodes * a.width, 1e4);
  const i64 group = std::min(kGroup, ceil_div(networks, workers));
  WorkQueue work(ceil_div(networks, group), workers);
  pool.run(workers, [&](i64 w) {
    const FlushSubnormals flush;
    Pass pass(a);
    work.drain(w, [&](i64 item) {
      const i64 first = item * group;
      for (i64 side = 0; side < a.sides; ++side)
        pass.run(first, std::min(group, networks - first), side);
    });
  });
}

}  // namespace

void lag_table_forward(const LagTableArgs& a, const Pool& pool) { for_networks<Forward>(a, pool); }

void lag_table_backward(const LagTableArgs& a, const Pool& pool) {
  for_networks<Backward>(a, pool);
}

}  // namespace tpp::TPP_TARGET
