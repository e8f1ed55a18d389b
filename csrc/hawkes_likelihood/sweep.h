// The log-likelihood of a run of steps, and its gradient.
//
// For each type, `pending` is the number of its events that the past has yet to set off:
//
//   pending_i = pending_{i-1} fade_{i-1} + branching[source_i],  fade_i = exp(-decay gap_i)
//   hazard_i  = base gap_i + pending_i (1 - fade_i)
//   rate_i    = base + decay pending_i fade_i
//
// Types lie along the lanes, a panel at a time. Steps go in chunks that stay in the cache: forward
// for `pending`, and backward for its gradient, with one exponential for each step and type. The
// gradient reaches earlier chunks through `Past`, so no chunk is visited twice.
#pragma once

#include <vector>

#include "hawkes_likelihood/args.h"
#include "hawkes_likelihood/doubles.h"

namespace tpp::TPP_TARGET {

// Rows of one number for each type, stored panel by panel. They start at 0.
class Panels {
 public:
  Panels(i64 rows, i64 types) : rows_(rows), data_(rows * ceil_div(types, kDoubleLanes)) {
    std::fill_n(data_.get(), rows * ceil_div(types, kDoubleLanes), Doubles{});
  }

  TPP_INLINE Doubles* panel(i64 index) const { return data_.get() + index * rows_; }
  TPP_INLINE double& at(i64 row, u64 type) const {
    return reinterpret_cast<double*>(panel(type / kDoubleLanes) + row)[type % kDoubleLanes];
  }

 private:
  i64 rows_;
  Buffer<Doubles> data_;
};

// The parameters in panels. The last row of `branching` is for a step without a source.
struct Process {
  explicit Process(const HawkesLikelihoodArgs& args)
      : panels(ceil_div(args.types, kDoubleLanes)),
        type(1, args.types),
        decay(1, args.types),
        branching(args.types + 1, args.types) {
    for (i64 k = 0; k < panels * kDoubleLanes; ++k) {
      type.at(0, k) = k;
      decay.at(0, k) = args.decay.data[std::min(k, args.types - 1)];
    }
    for (i64 c = 0; c < args.types; ++c) {
      for (i64 k = 0; k < args.types; ++k) branching.at(c, k) = args.branching.row(c)[k];
    }
  }

  i64 panels;
  Panels type;
  Panels decay;
  Panels branching;
};

// What the steps before a chunk leave pending, and its derivatives.
struct Past {
  explicit Past(i64 types) : pending(1, types), by_decay(1, types), by_source(types + 1, types) {}

  Panels pending;
  Panels by_decay;
  Panels by_source;
};

// Aligned, so that no two workers write to one cache line.
class alignas(128) LikelihoodSweep {
 public:
  LikelihoodSweep(const HawkesLikelihoodArgs& args, const Process& process)
      : args_(args),
        process_(process),
        // Moving `Past` on costs a row for each type, which a chunk must outweigh.
        chunk_(std::max<i64>(512, args.types)),
        steps_(chunk_),
        pending_(chunk_, args.types),
        fades_(chunk_, args.types),
        past_(args.types),
        log_rates_(args.types + 1),
        excited_hazard_(1, args.types),
        grad_base_(1, args.types),
        grad_decay_(1, args.types),
        grad_branching_(args.types + 1, args.types) {}

  void run(i64 first, i64 stop) {
    const FlushSubnormals flush;
    for (i64 panel = 0; panel < process_.panels; ++panel) find_past(panel, first);
    while (first < stop) {
      const i64 count = chunk_from(first, stop);
      read_steps(first, count);
      for (i64 panel = 0; panel < process_.panels; ++panel) forward(panel, count);
      score_events(count);
      if (args_.ending) score_endings(first, count);
      first += count;
      for (i64 panel = 0; panel < process_.panels; ++panel) {
        backward(panel, count);
        if (!opens_sequence(first)) advance_past(panel, count);
      }
    }
  }

  void add_to_results() const {
    for (i64 k = 0; k < args_.types; ++k) {
      args_.terms.data[k] +=
          log_rates_[k].total() - args_.base.data[k] * watched_time_ - excited_hazard_.at(0, k);
      args_.grad_base.data[k] += grad_base_.at(0, k) - watched_time_;
      args_.grad_decay.data[k] += grad_decay_.at(0, k);
    }
    args_.terms.data[args_.types] += log_rates_[args_.types].total() + ending_terms_;
    for (i64 c = 0; c < args_.types; ++c) {
      for (i64 k = 0; k < args_.types; ++k) {
        args_.grad_branching.row(c)[k] += grad_branching_.at(c, k);
      }
    }
  }

 private:
  struct Step {
    i64 source;
    double gap;
    double kept;        // 0 where a sequence opens, and else 1
    double weight;      // of its hazard
    double first_type;  // of those whose rates score its target; a double, as the lanes are
    double last_type;
    double inverse_rate;  // of its target
  };

  i64 source(i64 step) const { return clamp(args_.source.data[step], 0, args_.types); }
  // Whether a sequence opens at this step. The end of all steps counts too.
  bool opens_sequence(i64 step) const {
    return step == 0 || step == args_.steps ||
           args_.sequence.data[step] != args_.sequence.data[step - 1];
  }

  // How many steps the next chunk has. One that ends with a sequence leaves no past to carry on.
  i64 chunk_from(i64 first, i64 stop) const {
    const i64 most = std::min(chunk_, stop - first);
    for (i64 count = most; count > chunk_ / 4; --count) {
      if (opens_sequence(first + count)) return count;
    }
    return most;
  }

  // Finds the past of a run that begins inside a sequence, as far back as any of it is left.
  void find_past(i64 panel, i64 first) {
    const Doubles decay = *process_.decay.panel(panel);
    double slowest = decay[0];
    for (int l = 1; l < kDoubleLanes; ++l) slowest = std::min(slowest, decay[l]);
    double lag = 0;
    for (i64 i = first - 1; !opens_sequence(i + 1) && -slowest * lag >= kLeastExponent; --i) {
      lag += args_.gap.data[i];
      const Doubles left = fade(decay * -lag);
      const Doubles pending = left * process_.branching.panel(panel)[source(i)];
      past_.by_source.panel(panel)[source(i)] += left;
      *past_.pending.panel(panel) += pending;
      *past_.by_decay.panel(panel) -= lag * pending;
    }
  }

  void read_steps(i64 first, i64 count) {
    for (i64 i = 0; i < count; ++i) {
      const i64 target = clamp(args_.target.data[first + i], -1, args_.types);
      Step& step = steps_[i];
      step.source = source(first + i);
      step.gap = args_.gap.data[first + i];
      step.kept = !opens_sequence(first + i);
      step.weight = args_.watched.data[first + i];
      step.first_type = target == args_.types ? 0 : target;
      step.last_type = target;
    }
  }

  // A panel of a single type has steps along the lanes instead.
  void fade_one_type(double decay, Doubles* fades, i64 count) const {
    for (i64 i = 0; i < count; i += kDoubleLanes) {
      Doubles gaps;
      for (int l = 0; l < kDoubleLanes; ++l) gaps[l] = steps_[std::min(i + l, count - 1)].gap;
      const Doubles found = fade(gaps * -decay);
      for (int l = 0; l < kDoubleLanes; ++l) {
        fades[std::min(i + l, count - 1)] = in_every_lane(found[l]);
      }
    }
  }

  void forward(i64 panel, i64 count) {
    const Step* steps = steps_.get();
    const Doubles decay = *process_.decay.panel(panel);
    const Doubles* branching = process_.branching.panel(panel);
    Doubles* pending = pending_.panel(panel);
    Doubles* fades = fades_.panel(panel);
    if (panel * kDoubleLanes + 1 == args_.types) {
      fade_one_type(decay[0], fades, count);
    } else {
      for (i64 i = 0; i < count; ++i) fades[i] = decay * -steps[i].gap;
      fade_each(fades, count);
    }

    Doubles before = *past_.pending.panel(panel);
    Doubles faded = in_every_lane(1);
    for (i64 i = 0; i < count; ++i) {
      before = before * (faded * steps[i].kept) + branching[steps[i].source];
      pending[i] = before;
      faded = fades[i];
    }
    *past_.pending.panel(panel) = before * faded;
  }

  double rate(i64 i, i64 k) const {
    return args_.base.data[k] + args_.decay.data[k] * pending_.at(i, k) * fades_.at(i, k);
  }

  void score_events(i64 count) {
    for (i64 i = 0; i < count; ++i) {
      Step& step = steps_[i];
      const i64 target = static_cast<i64>(step.last_type);
      step.inverse_rate = 0;
      if (target < 0) continue;
      double total = 0;
      if (target < args_.types) {
        total = rate(i, target);
      } else {
        for (i64 k = 0; k < args_.types; ++k) total += rate(i, k);
      }
      log_rates_[target].add(total);
      step.inverse_rate = 1 / total;
    }
  }

  // A last silence counts log(e^odds + e^-hazard). Its hazard then weighs as much as the chance
  // that the sequence goes on, and the rest of that term belongs to no type.
  void score_endings(i64 first, i64 count) {
    for (i64 i = 0; i < count; ++i) {
      if (!opens_sequence(first + i + 1)) continue;
      double hazard = 0;
      for (i64 k = 0; k < args_.types; ++k) {
        const double gap = steps_[i].gap;
        const double gone = faded_away(args_.decay.data[k] * gap, fades_.at(i, k));
        hazard += args_.base.data[k] * gap + pending_.at(i, k) * gone;
      }
      const i64 sequence = clamp(args_.sequence.data[first + i], 0, args_.sequences - 1);
      const double odds = args_.ending.data[sequence];
      const double smaller = std::exp(-std::abs(odds + hazard));
      const double goes_on = (odds + hazard > 0 ? smaller : 1) / (1 + smaller);
      ending_terms_ += std::max(odds, -hazard) + std::log1p(smaller) + goes_on * hazard;
      args_.grad_ending.data[sequence] = 1 - goes_on;
      steps_[i].weight = goes_on;
    }
  }

  void backward(i64 panel, i64 count) {
    const Step* steps = steps_.get();
    const Doubles type = *process_.type.panel(panel);
    const Doubles decay = *process_.decay.panel(panel);
    const Doubles* pending = pending_.panel(panel);
    const Doubles* fades = fades_.panel(panel);
    Doubles* grad_branching = grad_branching_.panel(panel);

    Doubles grad{};
    Doubles grad_base{};
    Doubles grad_decay{};
    Doubles excited_hazard{};
    double time = 0;
    for (i64 i = count - 1; i >= 0; --i) {
      const Step& step = steps[i];
      const auto is_scored = (type >= step.first_type) & (type <= step.last_type);
      const Doubles grad_rate = is_scored ? in_every_lane(step.inverse_rate) : Doubles{};
      const Doubles left = pending[i] * fades[i];
      const Doubles gone = step.weight * faded_away(decay * step.gap, fades[i]);
      const Doubles grad_left = grad + grad_rate * decay;
      const Doubles grad_pending = grad_left * fades[i] - gone;
      grad_base += grad_rate;
      grad_decay += left * (grad_rate - step.gap * (grad_left + step.weight));
      grad_branching[step.source] += grad_pending;
      excited_hazard += pending[i] * gone;
      time += step.weight * step.gap;
      grad = grad_pending * step.kept;
    }
    *grad_base_.panel(panel) += grad_base;
    *grad_decay_.panel(panel) += grad_decay + grad * *past_.by_decay.panel(panel);
    *excited_hazard_.panel(panel) += excited_hazard;
    if (panel == 0) watched_time_ += time;

    const Doubles* by_source = past_.by_source.panel(panel);
    for (i64 c = 0; c < args_.types; ++c) grad_branching[c] += grad * by_source[c];
  }

  // Moves the derivatives of the past to the chunk's end.
  void advance_past(i64 panel, i64 count) {
    const Step* steps = steps_.get();
    const Doubles* pending = pending_.panel(panel);
    Doubles* fades = fades_.panel(panel);
    Doubles* by_source = past_.by_source.panel(panel);

    Doubles fade_to_end = in_every_lane(1);
    Doubles by_decay{};
    i64 first = count;
    for (bool goes_back = true; goes_back && first > 0;) {
      --first;
      fade_to_end *= fades[first];
      fades[first] = fade_to_end;  // no later pass needs the single step's fade
      by_decay -= steps[first].gap * pending[first] * fade_to_end;
      goes_back = steps[first].kept != 0;
    }
    fade_to_end *= steps[first].kept;
    *past_.by_decay.panel(panel) = *past_.by_decay.panel(panel) * fade_to_end + by_decay;
    for (i64 c = 0; c < args_.types; ++c) by_source[c] *= fade_to_end;
    for (i64 i = first; i < count; ++i) by_source[steps[i].source] += fades[i];
  }

  const HawkesLikelihoodArgs& args_;
  const Process& process_;
  const i64 chunk_;
  Buffer<Step> steps_;
  Panels pending_;
  Panels fades_;
  Past past_;

  std::vector<LogSum> log_rates_;
  double watched_time_ = 0;
  double ending_terms_ = 0;
  Panels excited_hazard_;  // the hazard beyond that of the base rate
  Panels grad_base_;
  Panels grad_decay_;
  Panels grad_branching_;
};

}  // namespace tpp::TPP_TARGET
