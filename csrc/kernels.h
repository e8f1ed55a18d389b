// The CPU kernels, each built once per instruction set, and the way to run one.
#pragma once

#include <algorithm>

#include "common/keywords.h"
#include "common/targets.h"
#include "common/threads.h"
#include "consensus/args.h"
#include "cycles/args.h"
#include "decoding/args.h"
#include "gsm_attention/args.h"
#include "hawkes_likelihood/args.h"
#include "lag_table/args.h"
#include "lag_table/attention_args.h"
#include "lstm/args.h"
#include "otd/args.h"
#include "rowwise/args.h"
#include "spectrum/args.h"
#include "thinning/args.h"
#include "timeline/args.h"

namespace tpp {

TPP_DECLARE(void hawkes_attention(const TableArgs&, const Pool&))
TPP_DECLARE(void lag_bias_attention(const LagBiasArgs&, const Pool&))
TPP_DECLARE(void gsm_attention(const GsmArgs&, const Pool&))
TPP_DECLARE(void hawkes_decoding(const Decoding<TableArgs>&, const Pool&))
TPP_DECLARE(void lag_bias_decoding(const Decoding<LagBiasArgs>&, const Pool&))
TPP_DECLARE(void gsm_decoding(const Decoding<GsmArgs>&, const Pool&))
TPP_DECLARE(void rowwise(const RowwiseArgs&, const Pool&))
TPP_DECLARE(void lstm(const LstmArgs&, const Pool&))
TPP_DECLARE(void lag_table_forward(const LagTableArgs&, const Pool&))
TPP_DECLARE(void lag_table_backward(const LagTableArgs&, const Pool&))
TPP_DECLARE(void spectrum_forward(const SpectrumArgs&, const Pool&))
TPP_DECLARE(void spectrum_backward(const SpectrumArgs&, const Pool&))
TPP_DECLARE(void cycles(const CyclesArgs&, const Pool&))
TPP_DECLARE(void scan_events(const ScanArgs&, const Pool&))
TPP_DECLARE(void find_ranges(const RangesArgs&, const Pool&))
TPP_DECLARE(void thinning(const ThinningArgs&, const Pool&))
TPP_DECLARE(void otd(const OtdArgs&, const Pool&))
TPP_DECLARE(void consensus(const ConsensusArgs&, const Pool&))
TPP_DECLARE(void hawkes_likelihood(const HawkesLikelihoodArgs&, const Pool&))

// An instruction set and a thread pool, from what `machine` in ops/runtime/native.py returns.
struct Machine {
  explicit Machine(const py::tuple& parts) : isa(parts[0].cast<std::string>()) {
    pool.parallel_for = reinterpret_cast<Pool::ParallelFor>(parts[1].cast<std::uintptr_t>());
    pool.threads = std::max<i64>(parts[2].cast<i64>(), 1);
    static const std::vector<std::string> runnable = runnable_targets();
    if (std::find(runnable.begin(), runnable.end(), isa) == runnable.end()) {
      throw std::invalid_argument("this CPU cannot run the build " + isa);
    }
  }

  template <class Args>
  void run(void (*kernel)(const Args&, const Pool&), const Args& args) const {
    const py::gil_scoped_release unlocked;
    kernel(args, pool);
  }

  std::string isa;
  Pool pool;
};

// Runs the build of `kernel` that the machine names, without the GIL.
#define TPP_RUN(machine, kernel, args) \
  [&](const Machine& chosen) { chosen.run(TPP_CHOOSE(chosen.isa, kernel), args); }(machine)

}  // namespace tpp
