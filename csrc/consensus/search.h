// Local search for the events of one type with the least weighted mean OTD to the samples.
// ops/consensus/reference.py has the same steps. Samples lie along the vector lanes.
#pragma once

#include <numeric>
#include <set>

#include "otd/trace.h"

namespace tpp::TPP_TARGET {

using Times = std::vector<double>;

struct Answer {
  Times times;
  double risk = INFINITY;
};

class Search {
  static constexpr int kStarts = 8;
  struct Match {
    double time, weight;
  };

 public:
  // Sample s has times[starts[s] .. starts[s + 1]).
  Search(Times times, std::vector<i64> starts, const double* weights, double cost)
      : times_(std::move(times)),
        starts_(std::move(starts)),
        weights_(weights),
        samples_(starts_.size() - 1),
        cost_(cost),
        slack_(1e-9 * cost) {
    for (i64 s = 0; s < samples_; ++s) columns_ = std::max(columns_, count(s));
    const i64 cells = ceil_div(samples_, kDoubleLanes) * columns_;
    lanes_.assign(cells * kDoubleLanes, INFINITY);
    earliest_.assign(cells, INFINITY), latest_.assign(cells, -INFINITY);
    for (i64 s = 0; s < samples_; ++s) {
      for (i64 j = 0, cell = s / kDoubleLanes * columns_; j < count(s); ++j, ++cell) {
        const double time = lanes_[cell * kDoubleLanes + s % kDoubleLanes] = times_[starts_[s] + j];
        earliest_[cell] = std::min(earliest_[cell], time);
        latest_[cell] = std::max(latest_[cell], time);
      }
    }
    // Where a short sample ends, the latest time must not fall: the band only moves forward.
    for (i64 cell = 1; cell < cells; ++cell) {
      if (cell % columns_) latest_[cell] = std::max(latest_[cell], latest_[cell - 1]);
    }
    best_ = Buffer<Doubles>(columns_ + 1);
  }

  // From the best of the few samples whose counts are nearest the mean.
  Answer solve() {
    double mean = 0;
    for (i64 s = 0; s < samples_; ++s) mean += weights_[s] * count(s);
    const i64 usual = mean + 0.5 + 1e-9;
    std::vector<i64> order(samples_);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](i64 a, i64 b) {
      return std::abs(count(a) - usual) < std::abs(count(b) - usual);
    });
    Answer start;
    for (i64 n = 0; n < std::min<i64>(kStarts, samples_); ++n) {
      Times sample(times_.begin() + starts_[order[n]], times_.begin() + starts_[order[n] + 1]);
      NoTrace none;
      const double risk = tables(sample, none, [](i64) {});
      if (risk < start.risk - slack_) start = {std::move(sample), risk};
    }
    return refine(std::move(start.times), true);
  }

  // The best that is found with one event more.
  Answer grown(const Answer& from) {
    align(from.times);
    Times times = from.times;
    const Times added = insertions(true);
    times.push_back(added.empty() ? times.back() : added[0]);
    return refine(std::move(times), false);
  }

  // With one event fewer; of infinite risk if there is none to take.
  Answer shrunk(const Answer& from) {
    if (from.times.empty()) return {};
    align(from.times);
    Times times = from.times, savings;
    for (std::size_t i = 0; i < times.size(); ++i) savings.push_back(-saving(i, times[i]));
    times.erase(times.begin() + first_best(savings));
    return refine(std::move(times), false);
  }

 private:
  i64 count(i64 s) const { return starts_[s + 1] - starts_[s]; }

  // The first that is as good as the best, so that rounding does not settle ties.
  i64 first_best(const Times& values) const {
    const double top = *std::max_element(values.begin(), values.end()) - slack_;
    return std::find_if(values.begin(), values.end(), [&](double x) { return !(x < top); }) -
           values.begin();
  }

  // The risk of `x`. Calls done(first sample) after each vector of samples.
  template <class Tracer, class Done>
  double tables(const Times& x, Tracer& trace, Done done) {
    double risk = 0;
    for (i64 first = 0; first < samples_; first += kDoubleLanes) {
      const i64 cell = first / kDoubleLanes * columns_;
      const double* lanes = &lanes_[cell * kDoubleLanes];
      const auto saving = [&](double time, i64 j) TPP_LAMBDA {
        const Doubles shift = load<Doubles>(lanes + j * kDoubleLanes) - time;
        return 2 * cost_ - max(shift, -shift);
      };
      const Band band{&earliest_[cell], &latest_[cell], columns_, 2 * cost_};
      const Doubles saved = fill_table(x.data(), x.size(), band, best_.get(), saving, trace);
      for (i64 s = first; s < std::min(samples_, first + kDoubleLanes); ++s) {
        risk += weights_[s] * (cost_ * (x.size() + count(s)) - saved[s - first]);
      }
      done(first);
    }
    return risk;
  }

  double align(const Times& x) {
    matches_.resize(x.size());
    for (auto& list : matches_) list.clear();
    taken_.assign(times_.size(), false);
    return tables(x, trace_, [&](i64 first) {
      for (i64 s = first; s < std::min(samples_, first + kDoubleLanes); ++s) {
        trace_.walk(s - first, [&](i64 i, i64 j) {
          matches_[i].push_back({times_[starts_[s] + j], weights_[s]});
          taken_[starts_[s] + j] = true;
        });
      }
      trace_.clear();
    });
  }

  // What event i saves at `time`, against not being there.
  double saving(i64 i, double time) const {
    double saved = -cost_;
    for (const Match& match : matches_[i])
      saved += match.weight * (2 * cost_ - std::abs(match.time - time));
    return saved;
  }

  // The first time by which half the weight of event i's matches has come, by quickselect.
  double median(i64 i, double otherwise) {
    Match *low = matches_[i].data(), *high = low + matches_[i].size();
    double half = -1e-12, pivot = otherwise;
    for (const Match& match : matches_[i]) half += match.weight / 2;
    while (low < high) {
      pivot = low[(high - low) / 2].time;
      Match* split = low;
      double before = 0, until = 0;
      for (Match* next = low; next < high; ++next) {  // without a branch, which would be a guess
        const Match match = *next;
        *next = *split, *split = match, split += match.time < pivot;
        before += match.weight * (match.time < pivot),
            until += match.weight * (match.time <= pivot);
      }
      if (split > low && before >= half) {
        high = split;
      } else if ((half -= until) > 0) {
        low = std::partition(split, high, [&](const Match& m) { return !(m.time > pivot); });
      } else {
        break;
      }
    }
    return pivot;
  }

  // A new event takes the nearest unmatched event of each sample. What it saves is a sum of tents,
  // which is largest at one of those events. Returns the best one if `forced`; otherwise all that
  // save something and are too far apart to compete.
  Times insertions(bool forced) const {
    Times places;
    for (std::size_t n = 0; n < times_.size(); ++n) {
      if (!taken_[n]) places.push_back(times_[n]);
    }
    if (places.empty()) return {};
    std::sort(places.begin(), places.end());
    places.erase(std::unique(places.begin(), places.end()), places.end());
    Times level(places.size() + 1), slope(places.size() + 1), open;
    const auto index = [&](double t) {
      return std::lower_bound(places.begin(), places.end(), t) - places.begin();
    };
    const auto add_line = [&](i64 from, i64 to, double a, double b) {
      level[from] += a, level[to] -= a, slope[from] += b, slope[to] -= b;
    };
    for (i64 s = 0; s < samples_; ++s) {
      open.clear();
      for (i64 n = starts_[s]; n < starts_[s + 1]; ++n) {
        if (!taken_[n]) open.push_back(times_[n]);
      }
      for (std::size_t n = 0; n < open.size(); ++n) {
        const double t = open[n], w = weights_[s], reach = 2 * cost_;
        const double since = t - places[0];  // so that the origin of time costs no precision
        const i64 peak = index(t);
        add_line(index(std::max(t - reach, n ? (open[n - 1] + t) / 2 : -INFINITY)), peak,
                 w * (reach - since), w);
        add_line(peak,
                 index(std::min(t + reach, n + 1 < open.size() ? (t + open[n + 1]) / 2 : INFINITY)),
                 w * (reach + since), -w);
      }
    }
    Times savings(places.size());
    double a = -cost_, b = 0;
    for (std::size_t n = 0; n < places.size(); ++n)
      a += level[n], b += slope[n], savings[n] = a + b * (places[n] - places[0]);
    if (forced) return {places[first_best(savings)]};

    std::vector<std::pair<double, double>> ranked;
    for (std::size_t n = 0; n < places.size(); ++n) {
      if (savings[n] > slack_)
        ranked.push_back({-std::floor(savings[n] / (1e3 * slack_) + 0.37), places[n]});
    }
    std::sort(ranked.begin(), ranked.end());
    std::set<double> chosen;
    for (const auto& [rank, t] : ranked) {
      const auto near = chosen.upper_bound(t - 4 * cost_);
      if (near == chosen.end() || *near >= t + 4 * cost_) chosen.insert(t);
    }
    return {chosen.begin(), chosen.end()};
  }

  // Aligns and moves, and with `resize` deletes and inserts, until the risk stops falling.
  Answer refine(Times times, bool resize) {
    Answer best;
    while (true) {
      std::sort(times.begin(), times.end());
      if (best.risk < INFINITY && times == best.times) return best;
      const double risk = align(times);
      if (!(risk < best.risk - slack_)) return best;
      best = {std::move(times), risk};
      times = resize ? insertions(false) : Times{};
      for (std::size_t i = 0; i < best.times.size(); ++i) {
        const double moved = median(i, best.times[i]);
        if (!resize || saving(i, moved) > -slack_) times.push_back(moved);
      }
    }
  }

  Times times_;
  std::vector<i64> starts_;
  const double* weights_;
  i64 samples_, columns_ = 0;
  double cost_, slack_;
  Times lanes_, earliest_, latest_;  // [vector of samples][column], and [lane] for the first
  Buffer<Doubles> best_;
  Trace trace_;
  std::vector<std::vector<Match>> matches_;
  std::vector<char> taken_;
};

}  // namespace tpp::TPP_TARGET
