// Work on torch's own thread pool, reached through a function pointer so that torch is not linked.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <stdexcept>
#include <thread>
#include <vector>

#include "common/view.h"

namespace tpp {

struct Pool {
  using ParallelFor = i32 (*)(i64 begin, i64 end, i64 grain, void (*)(i64, i64, void*), void*);
  ParallelFor parallel_for = nullptr;  // null: start plain threads
  i64 threads = 1;

  // How many workers `work` units deserve, when waking one costs about `grain` of them.
  i64 workers_for(double work, double grain) const {
    if (work >= grain * threads) return threads;
    return clamp(static_cast<i64>(work / grain), 1, threads);
  }

  // Calls body(0) ... body(workers - 1), in parallel where it can. Rethrows a worker's exception.
  template <class Body>
  void run(i64 workers, Body body) const {
    if (workers <= 1) return body(0);
    std::exception_ptr failure;
    std::mutex mutex;
    auto guarded = [&](i64 worker) {
      try {
        body(worker);
      } catch (...) {
        const std::lock_guard<std::mutex> lock(mutex);
        failure = std::current_exception();
      }
    };
    if (parallel_for) {
      const auto run_range = [](i64 begin, i64 end, void* context) {
        auto& run_worker = *static_cast<decltype(guarded)*>(context);
        for (i64 w = begin; w < end; ++w) run_worker(w);
      };
      if (parallel_for(0, workers, 1, run_range, &guarded) != 0) {
        throw std::runtime_error("torch_parallel_for failed");
      }
    } else {
      std::vector<std::thread> others;
      for (i64 w = 1; w < workers; ++w) others.emplace_back(guarded, w);
      guarded(0);
      for (std::thread& other : others) other.join();
    }
    if (failure) std::rethrow_exception(failure);
  }
};

// Hands out [0, count) in short runs: to each worker its own even share, and then what the others
// have yet to begin. So a worker mostly gets the rows that it wrote in the kernel before, and
// neither ragged work nor a slow worker holds the others up.
class WorkQueue {
 public:
  WorkQueue(i64 count, i64 workers) : run_length_(count / (64 * workers) + 1), shares_(workers) {
    for (i64 w = 0; w < workers; ++w) {
      shares_[w].next = count * w / workers;
      shares_[w].end = count * (w + 1) / workers;
    }
  }

  // Calls body(item) for the items that this worker gets, until none are left.
  template <class Body>
  void drain(i64 worker, Body body) {
    for (Run run = take(worker); run.first < run.end; run = take(worker)) {
      for (i64 item = run.first; item < run.end; ++item) body(item);
    }
  }

 private:
  struct Run {
    i64 first, end;
  };

  struct alignas(64) Share {
    std::atomic<i64> next;
    i64 end;
  };

  // Empty once all is taken. Inlined, its loop would cost the body's inner loops their registers.
  __attribute__((noinline)) Run take(i64 worker) {
    for (std::size_t n = 0; n < shares_.size(); ++n) {
      Share& share = shares_[(worker + n) % shares_.size()];
      const i64 first = share.next.fetch_add(run_length_, std::memory_order_relaxed);
      if (first < share.end) return {first, std::min(first + run_length_, share.end)};
    }
    return {0, 0};
  }

  const i64 run_length_;
  std::vector<Share> shares_;
};

}  // namespace tpp
