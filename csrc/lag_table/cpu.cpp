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
constexpr i64 kGroupSize = 6;              // networks in one product
constexpr float kLargestLeftover = 1e-6f;  // about ten roundings of a float

// Runs the network on one side's samples, and tells whether they determine it.
template <bool Backward>
bool run_on_samples(const LagTableArgs& args, Network<kSampleVectors, Backward>& network, i64 index,
                    i64 side) {
  copy_row(reinterpret_cast<float*>(network.input()), args.samples.inputs.row(side), kSamples);
  network.run(args.networks[index]);
  const float* highest = args.samples.leftovers.row(0);
  const float* second = args.samples.leftovers.row(1);
  const auto* units = network.units();
  const i64 count = network.unit_count();
  auto is_small = Quad{} == 0;
  for (i64 u = 0; u < count; u += 2) {
    const i64 next = std::min(u + 1, count - 1);
    Vec sums[4] = {};
    TPP_UNROLL
    for (int n = 0; n < kSampleVectors; ++n) {
      sums[0] += units[u][n] * load(highest + n * kLanes);
      sums[1] += units[u][n] * load(second + n * kLanes);
      sums[2] += units[next][n] * load(highest + n * kLanes);
      sums[3] += units[next][n] * load(second + n * kLanes);
    }
    const Quad leftovers = sum_each(std::move(sums));
    is_small &= leftovers * leftovers <= kLargestLeftover * kLargestLeftover;
  }
  return is_small[0] && is_small[1] && is_small[2] && is_small[3];
}

class Forward {
 public:
  explicit Forward(const LagTableArgs& args)
      : args_(args),
        sampled_(args),
        direct_(args),
        values_(kGroupSize, kSamples),
        fits_(kGroupSize, args.samples.columns) {}

  void run(i64 first, i64 count, i64 side) {
    i64 smooth[kGroupSize];  // the networks that their samples determine
    i64 smooth_count = 0;
    for (i64 index = first; index < first + count; ++index) {
      if (args_.samples.inputs && run_on_samples(args_, sampled_, index, side)) {
        const float* values = reinterpret_cast<const float*>(sampled_.output());
        copy_row(values_.row(smooth_count), values, kSamples);
        smooth[smooth_count++] = index;
      } else {
        fit_directly(args_, direct_, index, side);
      }
    }
    if (!smooth_count) return;
    Product product;
    product.a = {values_.row(), kSamples};
    product.b = {args_.samples.to_fit, args_.samples.columns};
    product.c = {fits_.row(), fits_.stride()};
    product.depth = kSamples;
    multiply<Layout::kRowMajor>(product, smooth_count, ceil_div(6 * args_.pieces, kLanes));
    for (i64 n = 0; n < smooth_count; ++n) write(fits_.row(n), smooth[n], side);
  }

 private:
  // `fit` has the pieces' coefficients, then their misses, and then their middle values.
  void write(const float* fit, i64 index, i64 side) const {
    const i64 pieces = args_.pieces;
    copy_row(args_.table.row(args_.networks[index]) + 4 * side * pieces, fit, 4 * pieces);
    const float* __restrict misses = fit + 4 * pieces;
    const float* __restrict middles = misses + pieces;
    float* __restrict errors = args_.errors.row(index) + side * pieces;
    for (i64 p = 0; p < pieces; ++p) {
      errors[p] = std::abs(misses[p]) / std::max(std::abs(middles[p]), 1.0f);
    }
  }

  const LagTableArgs& args_;
  Network<kSampleVectors, false> sampled_;
  Network<4, false> direct_;
  Matrix values_;
  Matrix fits_;
};

class Backward {
 public:
  explicit Backward(const LagTableArgs& args)
      : args_(args),
        sampled_(args),
        direct_(args),
        sums_(args),
        grad_pieces_(kGroupSize, args.samples.columns),
        grad_values_(kGroupSize) {}

  void run(i64 first, i64 count, i64 side) {
    if (args_.samples.inputs) find_grad_values(first, count, side);
    for (i64 n = 0; n < count; ++n) {
      const i64 index = first + n;
      if (args_.samples.inputs && run_on_samples(args_, sampled_, index, side)) {
        sampled_.differentiate(args_.networks[index], grad_values_[n], sums_.cleared());
      } else {
        differentiate_directly(args_, direct_, index, side, sums_.cleared());
      }
      sums_.add_to(args_.networks[index]);
    }
  }

 private:
  void find_grad_values(i64 first, i64 count, i64 side) const {
    const i64 size = 4 * args_.pieces;
    for (i64 n = 0; n < count; ++n) {
      copy_row(grad_pieces_.row(n), args_.table.row(args_.networks[first + n]) + side * size, size);
    }
    float* grad_values = reinterpret_cast<float*>(grad_values_.get());
    Product product;
    product.a = {grad_pieces_.row(), grad_pieces_.stride()};
    product.b = {args_.samples.from_pieces, kSamples};
    product.c = {grad_values, kSamples};
    product.depth = size;
    multiply<Layout::kRowMajor>(product, count, kSampleVectors);
  }

  const LagTableArgs& args_;
  Network<kSampleVectors, true> sampled_;
  Network<3, true> direct_;
  ParameterSums sums_;
  Matrix grad_pieces_;
  Buffer<Vec[kSampleVectors]> grad_values_;
};

template <class Pass>
void run_on_networks(const LagTableArgs& args, const Pool& pool) {
  const i64 networks = args.networks.size();
  const i64 nodes = args.samples.inputs ? kSamples : 4 * args.pieces;
  const i64 workers = pool.workers_for(1.0 * networks * args.sides * nodes * args.width, 1e4);
  const i64 group_size = std::min(kGroupSize, ceil_div(networks, workers));
  WorkQueue queue(ceil_div(networks, group_size), workers);
  pool.run(workers, [&](i64 worker) {
    const FlushSubnormals flush;
    Pass pass(args);
    queue.drain(worker, [&](i64 item) {
      const i64 first = item * group_size;
      for (i64 side = 0; side < args.sides; ++side) {
        pass.run(first, std::min(group_size, networks - first), side);
      }
    });
  });
}

}  // namespace

void lag_table_forward(const LagTableArgs& args, const Pool& pool) {
  run_on_networks<Forward>(args, pool);
}

void lag_table_backward(const LagTableArgs& args, const Pool& pool) {
  run_on_networks<Backward>(args, pool);
}

}  // namespace tpp::TPP_TARGET
