// The features that GSM attention multiplies, from each position's spectrum, and their gradient.
#include "common/threads.h"
#include "common/vector_math.h"
#include "spectrum/args.h"

namespace tpp::TPP_TARGET {
namespace {

constexpr float kTurn = 6.283185307179586f;
constexpr float kShortest = 1e-12f, kLongest = 1e15f;  // LENGTHSCALES in function.py

// For |turns| <= 1/4, by its Taylor series.
TPP_INLINE Vec sine(Vec turns) {
  const Vec x = turns * kTurn, square = x * x;
  Vec series = splat(1);
  TPP_UNROLL
  for (int n = 13; n > 1; n -= 2) series = 1.0f - series * (square * (1.0f / (n * (n - 1))));
  return x * series;
}

// One vector of components.
struct Waves {
  Vec time, cos, sin, weight, given, scale, root;  // root = sqrt(sqrt(2) scale)
};

template <class Body>
void each_vector(const SpectrumArgs& a, Body body) {
  for (i64 n = 0, position = 0, m = 0; position < a.positions; n += kLanes) {
    alignas(128) double times[kLanes] = {};
    for (int l = 0; l < kLanes && position < a.positions; ++l) {
      times[l] = a.times[position];
      if (++m == a.components) m = 0, ++position;
    }
    // Whole turns go in double precision, so that large times keep their phase.
    alignas(64) float turns[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const double phase = a.frequency[n + l] * times[l];
      turns[l] = phase - __builtin_nearbyint(phase);
    }
    const Vec size = abs(load(turns)), rise = sine(min(size, 0.5f - size));
    Waves w;
    w.time = __builtin_convertvector(*reinterpret_cast<const DVec*>(times), Vec);
    w.cos = sine(0.25f - size), w.sin = load(turns) < 0 ? -rise : rise;
    w.weight = load(a.weight + n), w.given = load(a.lengthscale + n);
    w.scale = min(max(w.given, splat(kShortest)), splat(kLongest));
    w.root = sqrt(w.scale * 1.4142135624f);
    body(n, w);
  }
}

}  // namespace

void spectrum_forward(const SpectrumArgs& a, const Pool&) {
  each_vector(a, [&](i64 n, const Waves& w) {
    const Vec size = w.weight * w.root;
    Vec features[4] = {size * w.cos, size * w.sin, w.scale * w.scale};
    // Lanes come in order, so each overwrites the spare float of the one before.
    scatter_quads(features,
                  [&](int l, Quad quad) TPP_LAMBDA { store(a.features + 3 * (n + l), quad); });
  });
}

void spectrum_backward(const SpectrumArgs& a, const Pool&) {
  each_vector(a, [&](i64 n, const Waves& w) {
    Vec grad[4];
    gather_quads([&](int l) TPP_LAMBDA { return a.features + 3 * (n + l); }, grad);
    const Vec along = (grad[0] * w.cos + grad[1] * w.sin) * w.root;
    const Vec across = (grad[1] * w.cos - grad[0] * w.sin) * w.root * w.weight;
    const Vec scale = along * w.weight / (2.0f * w.scale) + 2.0f * w.scale * grad[2];
    store(a.grads.row(0) + n, keep(across != 0, across * kTurn * w.time));
    store(a.grads.row(1) + n, keep(w.given == w.scale, scale));
    store(a.grads.row(2) + n, along);
  });
}

}  // namespace tpp::TPP_TARGET
