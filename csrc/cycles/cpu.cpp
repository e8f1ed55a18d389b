// Appends the channels of a periodic bias to q or k, with the channels along the lanes.
//
// Each channel is a sin(x) + b sin(x - a quarter turn). For a harmonic's first channel x is its
// angle plus a quarter turn, and for its second the angle itself.
#include "common/matrix.h"
#include "common/threads.h"
#include "common/vector_math.h"
#include "cycles/args.h"

namespace tpp::TPP_TARGET {
namespace {

// sin(2 pi turns) for |turns| < 2^22.
TPP_INLINE Vec sine_of_any(Vec turns) {
  constexpr float kRound = 12582912.0f;  // adding it leaves no fraction
  const Vec rest = turns - ((turns + kRound) - kRound);
  const Vec rise = sine(min(abs(rest), 0.5f - abs(rest)));
  return rest < 0 ? -rise : rise;
}

// What multiplies a, and what multiplies b; or a and b themselves, or their gradients.
struct Pair {
  Vec of_a;
  Vec of_b;
};

// One vector of channels, of one sequence.
class Channels {
 public:
  Channels(const CyclesArgs& args, i64 sequence, i64 first)
      : args_(args),
        sequence_(sequence),
        first_(first),
        count_(std::min<i64>(kLanes, args.channels() - first)),
        by_head_(args.heads) {
    for (int l = 0; l < count_; ++l) {
      const i64 harmonic = (first + l) / 2;  // counted through all periods
      period_[l] = harmonic / args.harmonics;
      multiple_[l] = harmonic % args.harmonics + 1;
      shift_[l] = l % 2 ? 0.0f : 0.25f;
    }
    std::fill_n(by_head_.get(), args.heads, Pair{});
  }

  void write() const {
    for (i64 head = 0; head < args_.heads; ++head) {
      for (int l = 0; l < count_; ++l) {
        by_head_[head].of_a[l] = args_.amplitudes[amplitude_of(head, l)];
        by_head_[head].of_b[l] = args_.amplitudes[amplitude_of(head, l) + 1];
      }
    }
    for (i64 i = 0; i < args_.length; ++i) {
      const Pair waves = waves_at(i);
      for (i64 head = 0; head < args_.heads; ++head) {
        const Vec values = by_head_[head].of_a * waves.of_a + by_head_[head].of_b * waves.of_b;
        store_first(channels_at(head, i), values, count_);
      }
    }
  }

  // `totals` is laid out as the amplitudes are.
  void add_gradient_to(double* totals) const {
    for (i64 i = 0; i < args_.length; ++i) {
      const Pair waves = waves_at(i);
      for (i64 head = 0; head < args_.heads; ++head) {
        const Vec grad = load_first(channels_at(head, i), count_);
        by_head_[head].of_a += grad * waves.of_a;
        by_head_[head].of_b += grad * waves.of_b;
      }
    }
    for (i64 head = 0; head < args_.heads; ++head) {
      for (int l = 0; l < count_; ++l) {
        totals[amplitude_of(head, l)] += by_head_[head].of_a[l];
        totals[amplitude_of(head, l) + 1] += by_head_[head].of_b[l];
      }
    }
  }

 private:
  // Where a lane's a lies. Its b follows.
  i64 amplitude_of(i64 head, int lane) const {
    return head % args_.amplitude_heads * args_.channels() + (first_ + lane) / 2 * 2;
  }

  float* channels_at(i64 head, i64 event) const {
    return args_.widened.row(sequence_, head, event) + args_.dim + first_;
  }

  // Whole turns are taken off in double precision, so that large times keep their phase.
  TPP_INLINE Pair waves_at(i64 event) const {
    Vec phases{};
    for (i32 period = period_[0]; period <= period_[count_ - 1]; ++period) {
      const double turns = args_.times.row(sequence_)[event] / args_.periods[period];
      phases = period_ == period ? splat(turns - __builtin_nearbyint(turns)) : phases;
    }
    const Vec turns = phases * multiple_ + shift_;
    return {sine_of_any(turns), sine_of_any(turns - 0.25f)};
  }

  const CyclesArgs& args_;
  const i64 sequence_;
  const i64 first_;
  const int count_;
  IVec period_{};
  Vec multiple_{};
  Vec shift_{};
  Buffer<Pair> by_head_;
};

void copy_given(const CyclesArgs& args, i64 sequence) {
  for (i64 i = 0; i < args.length; ++i) {
    for (i64 head = 0; head < args.heads; ++head) {
      copy_row(args.widened.row(sequence, head, i), args.given.row(sequence, head, i), args.dim);
    }
  }
}

}  // namespace

void cycles(const CyclesArgs& args, const Pool& pool) {
  const double floats = 1.0 * args.batch * args.heads * args.length * (args.dim + args.channels());
  const i64 workers = std::min(pool.workers_for(floats, 2e4), args.batch);
  const i64 amplitudes = args.amplitude_heads * args.channels();
  std::vector<double> totals(args.grad_amplitudes ? workers * amplitudes : 0);
  pool.run(workers, [&](i64 worker) {
    const i64 end = args.batch * (worker + 1) / workers;
    for (i64 sequence = args.batch * worker / workers; sequence < end; ++sequence) {
      if (!args.grad_amplitudes) copy_given(args, sequence);
      for (i64 first = 0; first < args.channels(); first += kLanes) {
        const Channels channels(args, sequence, first);
        args.grad_amplitudes ? channels.add_gradient_to(&totals[worker * amplitudes])
                             : channels.write();
      }
    }
  });
  for (i64 n = 0; args.grad_amplitudes && n < amplitudes; ++n) {
    double total = 0;
    for (i64 worker = 0; worker < workers; ++worker) total += totals[worker * amplitudes + n];
    args.grad_amplitudes[n] = total;
  }
}

}  // namespace tpp::TPP_TARGET
