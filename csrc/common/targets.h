// Run-time choice between the builds of each kernel. setup.py defines the TPP_HAS_* macros.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#ifdef TPP_HAS_X86
#define TPP_IF_X86(...) __VA_ARGS__
#else
#define TPP_IF_X86(...)
#endif
// "wide" is the AVX-512 source on baseline instructions, so that any CPU can test it.
#ifdef TPP_HAS_WIDE
#define TPP_IF_WIDE(...) __VA_ARGS__
#else
#define TPP_IF_WIDE(...)
#endif

// Expands to apply(target, ...) for each target that was built.
#define TPP_EACH_TARGET(apply, ...)                               \
  TPP_IF_X86(apply(avx512, __VA_ARGS__) apply(avx2, __VA_ARGS__)) \
  apply(portable, __VA_ARGS__) TPP_IF_WIDE(apply(wide, __VA_ARGS__))

#define TPP_DECLARE_IN(target, ...) \
  namespace target {                \
  __VA_ARGS__;                      \
  }
// Repeats a declaration in the namespace of each target.
#define TPP_DECLARE(...) TPP_EACH_TARGET(TPP_DECLARE_IN, __VA_ARGS__)

#define TPP_CHOOSE_IF(target, isa, function) (isa) == #target ? &tpp::target::function:
// The build of `function` for `isa`, which must come from `runnable_targets`.
#define TPP_CHOOSE(isa, function) (TPP_EACH_TARGET(TPP_CHOOSE_IF, isa, function) nullptr)

namespace tpp {

// The builds that this CPU can run, fastest first.
inline std::vector<std::string> runnable_targets() {
  std::vector<std::string> names;
#ifdef TPP_HAS_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512bw");
  if (avx512) names.push_back("avx512");
  if (avx2) names.push_back("avx2");
#endif
  names.push_back("portable");
  TPP_IF_WIDE(names.push_back("wide");)
  return names;
}

}  // namespace tpp
