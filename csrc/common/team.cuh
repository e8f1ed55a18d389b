// The threads of one block, as they work together on one item. On the host a team is one thread.
#pragma once

#include <cmath>

#include "common/launch.cuh"

namespace tpp::TPP_TARGET {

// Every member must make the same calls of these functions.
class Team {
 public:
  static constexpr int kSize = LaunchShape::kBlockSize;

  // Whether the thread has work. The host runs a block's threads one after another, so one does
  // all.
  TPP_INLINE static bool has_member([[maybe_unused]] Thread thread) {
#ifdef __CUDA_ARCH__
    return true;
#else
    return thread.index == 0;
#endif
  }

  // Shares out the calls work(0) to work(count - 1). A number always goes to the same member.
  template <class Work>
  TPP_INLINE static void share(int count, Work work) {
#ifdef __CUDA_ARCH__
    for (int n = threadIdx.x; n < count; n += kSize) work(n);
#else
    for (int n = 0; n < count; ++n) work(n);
#endif
  }

  // One member calls work(). The others do not wait for it.
  template <class Work>
  TPP_INLINE static void once(Work work) {
    share(1, [&](int) { work(); });
  }

  // Until all members have come here. Each then sees what the others wrote.
  TPP_INLINE static void wait() {
#ifdef __CUDA_ARCH__
    __syncthreads();
#endif
  }

  // One member calls work(), and all get its result. It also waits.
  template <class Work>
  TPP_INLINE static int broadcast(Work work) {
    return sum(1, [&](int) { return work(); });
  }

  // The sum of term(0) to term(count - 1), with the same bits for every member. It also waits.
  template <class Term>
  TPP_INLINE static double sum(int count, Term term) {
    return reduce(count, term, 0, [](double a, double b) { return a + b; });
  }

  // Likewise. It is infinite if `count` is 0.
  template <class Term>
  TPP_INLINE static double least(int count, Term term) {
    return reduce(count, term, INFINITY, [](double a, double b) { return a < b ? a : b; });
  }

 private:
  static constexpr int kWarp = 32;

  template <class Term, class Combine>
  TPP_INLINE static double reduce(int count, Term term, double result, Combine combine) {
    share(count, [&](int n) { result = combine(result, term(n)); });
#ifdef __CUDA_ARCH__
    __shared__ double of_warps[kSize / kWarp];
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      result = combine(result, __shfl_down_sync(~0u, result, distance));
    }
    if (threadIdx.x % kWarp == 0) of_warps[threadIdx.x / kWarp] = result;
    wait();
    result = of_warps[0];
    for (int warp = 1; warp < kSize / kWarp; ++warp) result = combine(result, of_warps[warp]);
    wait();
#endif
    return result;
  }
};

}  // namespace tpp::TPP_TARGET
