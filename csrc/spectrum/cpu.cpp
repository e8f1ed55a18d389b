// The features that GSM attention multiplies, from each position's spectrum, and their gradient.
#include "common/threads.h"
#include "common/vector_math.h"
#include "spectrum/args.h"

namespace tpp::TPP_TARGET {
namespace {

constexpr float kTurn = 6.283185307179586f;
constexpr float kShortest = 1e-12f, kLongest = 1e15f;  // LENGTHSCALES in reference.py

// For |turns| <= 1/4, by its Taylor series.
TPP_INLINE Vec sine(Vec turns) {
  const Vec x = turns * kTurn, square = x * x;
  Vec series = splat(1);
  TPP_UNROLL
  for (int n = 13; n > 1; n -= 2) series = 1.0f - series * (square * (1.0f / (n * (n - 1))));
  return x * series;
}

TPP_INLINE void store_first(float* to, Vec x, i64 count) {
  if (count == kLanes) return store(to, x);
  for (int l = 0; l < count; ++l) to[l] = x[l];
}

// One vector of components.
struct Waves {
  i64 first, count;                 // of the components of all positions
  Vec frequency, given, weight;     // `given` is the lengthscale
  Vec time, cos, sin, scale, root;  // root = sqrt(sqrt(2) scale)
};

// Walks over the components of all positions.
struct Cursor {
  i64 position = 0, row = 0, column = 0, component = 0;

  void advance(const SpectrumArgs& a) {
    if (++component < a.components) return;
    component = 0;
    ++position;
    if (++column < a.length) return;
    column = 0;
    ++row;
  }
};

template <class Body>
void each_vector(const SpectrumArgs& a, Body body) {
  Cursor cursor;
  for (i64 n = 0; cursor.position < a.positions; n += kLanes) {
    alignas(128) double times[kLanes] = {};
    alignas(64) i32 is_real[kLanes] = {};
    for (int l = 0; l < kLanes && cursor.position < a.positions; ++l, cursor.advance(a)) {
      times[l] = a.times[cursor.position];
      is_real[l] = !a.lengths || cursor.column < a.lengths.data[cursor.row] ? -1 : 0;
    }
    const IVec real = load<IVec>(is_real);
    Waves w;
    w.first = n;
    w.count = std::min<i64>(kLanes, a.positions * a.components - n);
    w.frequency = keep(real, load_first(a.frequency + n, w.count));
    w.given = keep(real, load_first(a.lengthscale + n, w.count));
    w.weight = keep(real, load_first(a.weight + n, w.count));
    // Whole turns go in double precision, so that large times keep their phase.
    alignas(64) float turns[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      const double phase = w.frequency[l] * times[l];
      turns[l] = phase - __builtin_nearbyint(phase);
    }
    const Vec size = abs(load(turns)), rise = sine(min(size, 0.5f - size));
    w.time = __builtin_convertvector(*reinterpret_cast<const DVec*>(times), Vec);
    w.cos = sine(0.25f - size), w.sin = load(turns) < 0 ? -rise : rise;
    w.scale = min(max(w.given, splat(kShortest)), splat(kLongest));
    w.root = sqrt(w.scale * 1.4142135624f);
    body(w);
  }
}

}  // namespace

void spectrum_forward(const SpectrumArgs& a, const Pool&) {
  IVec valid = ~IVec{};
  each_vector(a, [&](const Waves& w) {
    valid &= (abs(w.frequency) <= 1e30f) & (abs(w.weight) <= 1e9f);
    valid &= (w.given >= 0) & (w.given < kInfinity);
    const Vec size = w.weight * w.root;
    Vec features[4] = {size * w.cos, size * w.sin, w.scale * w.scale};
    // Lanes come in order, so each overwrites the spare float of the one before.
    float packed[3 * kLanes + 1];
    scatter_quads(features, [&](int l, Quad quad) TPP_LAMBDA { store(packed + 3 * l, quad); });
    std::copy_n(packed, 3 * w.count, a.features + 3 * w.first);
  });
  *a.is_valid = !any(~valid);
}

void spectrum_backward(const SpectrumArgs& a, const Pool&) {
  each_vector(a, [&](const Waves& w) {
    float packed[3 * kLanes + 1] = {};
    std::copy_n(a.features + 3 * w.first, 3 * w.count, packed);
    Vec grad[4];
    gather_quads([&](int l) TPP_LAMBDA { return packed + 3 * l; }, grad);
    const Vec along = (grad[0] * w.cos + grad[1] * w.sin) * w.root;
    const Vec across = (grad[1] * w.cos - grad[0] * w.sin) * w.root * w.weight;
    const Vec scale = along * w.weight / (2.0f * w.scale) + 2.0f * w.scale * grad[2];
    store_first(a.grad_frequency + w.first, keep(across != 0, across * kTurn * w.time), w.count);
    store_first(a.grad_lengthscale + w.first, keep(w.given == w.scale, scale), w.count);
    store_first(a.grad_weight + w.first, along, w.count);
  });
}

}  // namespace tpp::TPP_TARGET
