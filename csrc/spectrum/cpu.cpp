// The features that GSM attention multiplies, from each position's spectrum, and their gradient.
#include "common/threads.h"
#include "common/vector_math.h"
#include "spectrum/args.h"

namespace tpp::TPP_TARGET {
namespace {

// LENGTHSCALES in reference.py
constexpr float kShortest = 1e-12f;
constexpr float kLongest = 1e15f;

// One vector of components.
struct Waves {
  i64 first, count;  // of the components of all positions
  Vec frequency;
  Vec lengthscale;
  Vec weight;
  Vec time;
  Vec cos, sin;  // of the phase
  Vec scale;     // the lengthscale, within its limits
  Vec root;      // sqrt(sqrt(2) scale)
};

// Walks over the components of all positions.
struct Cursor {
  i64 position = 0;
  i64 row = 0;
  i64 column = 0;
  i64 component = 0;

  void advance(const SpectrumArgs& args) {
    if (++component < args.components) return;
    component = 0;
    ++position;
    if (++column < args.length) return;
    column = 0;
    ++row;
  }
};

// Calls body(waves) for each vector of components.
template <class Body>
void each_vector(const SpectrumArgs& args, Body body) {
  Cursor cursor;
  for (i64 n = 0; cursor.position < args.positions; n += kLanes) {
    alignas(128) double times[kLanes] = {};
    alignas(64) i32 is_real[kLanes] = {};
    for (int l = 0; l < kLanes && cursor.position < args.positions; ++l, cursor.advance(args)) {
      times[l] = args.times[cursor.position];
      const bool is_event = !args.lengths || cursor.column < args.lengths.data[cursor.row];
      is_real[l] = is_event ? -1 : 0;
    }
    const IVec real = load<IVec>(is_real);
    Waves waves;
    waves.first = n;
    waves.count = std::min<i64>(kLanes, args.positions * args.components - n);
    waves.frequency = keep(real, load_first(args.frequency + n, waves.count));
    waves.lengthscale = keep(real, load_first(args.lengthscale + n, waves.count));
    waves.weight = keep(real, load_first(args.weight + n, waves.count));
    // Whole turns are taken off in double precision, so that large times keep their phase.
    alignas(64) float turns[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const double phase = waves.frequency[l] * times[l];
      turns[l] = phase - __builtin_nearbyint(phase);
    }
    const Vec size = abs(load(turns));
    const Vec rise = sine(min(size, 0.5f - size));
    waves.time = __builtin_convertvector(*reinterpret_cast<const DVec*>(times), Vec);
    waves.cos = sine(0.25f - size);
    waves.sin = load(turns) < 0 ? -rise : rise;
    waves.scale = min(max(waves.lengthscale, splat(kShortest)), splat(kLongest));
    waves.root = sqrt(waves.scale * 1.4142135624f);
    body(waves);
  }
}

}  // namespace

void spectrum_forward(const SpectrumArgs& args, const Pool&) {
  IVec valid = ~IVec{};
  each_vector(args, [&](const Waves& waves) {
    valid &= (abs(waves.frequency) <= 1e30f) & (abs(waves.weight) <= 1e9f);
    valid &= (waves.lengthscale >= 0) & (waves.lengthscale < kInfinity);
    const Vec size = waves.weight * waves.root;
    Vec features[4] = {size * waves.cos, size * waves.sin, waves.scale * waves.scale};
    // Lanes come in order, so each overwrites the spare float of the one before.
    float packed[3 * kLanes + 1];
    scatter_quads(features, [&](int l, Quad quad) TPP_LAMBDA { store(packed + 3 * l, quad); });
    std::copy_n(packed, 3 * waves.count, args.features + 3 * waves.first);
  });
  *args.is_valid = !any(~valid);
}

void spectrum_backward(const SpectrumArgs& args, const Pool&) {
  each_vector(args, [&](const Waves& waves) {
    float packed[3 * kLanes + 1] = {};
    std::copy_n(args.features + 3 * waves.first, 3 * waves.count, packed);
    Vec grad[4];
    gather_quads([&](int l) TPP_LAMBDA { return packed + 3 * l; }, grad);
    const Vec grad_weight = (grad[0] * waves.cos + grad[1] * waves.sin) * waves.root;
    const Vec grad_phase = (grad[1] * waves.cos - grad[0] * waves.sin) * waves.root * waves.weight;
    const Vec grad_scale =
        grad_weight * waves.weight / (2.0f * waves.scale) + 2.0f * waves.scale * grad[2];
    const Vec grad_frequency = keep(grad_phase != 0, grad_phase * kTurn * waves.time);
    store_first(args.grad_frequency + waves.first, grad_frequency, waves.count);
    const Vec grad_lengthscale = keep(waves.lengthscale == waves.scale, grad_scale);
    store_first(args.grad_lengthscale + waves.first, grad_lengthscale, waves.count);
    store_first(args.grad_weight + waves.first, grad_weight, waves.count);
  });
}

}  // namespace tpp::TPP_TARGET
