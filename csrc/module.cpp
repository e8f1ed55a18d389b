// The Python module `tppkernels._cpu`. Only `tppkernels.ops` calls it, with checked arguments.
#include <algorithm>

#include "common/keywords.h"
#include "common/targets.h"
#include "common/threads.h"
#include "consensus/args.h"
#include "gsm_attention/args.h"
#include "hawkes_attention/args.h"
#include "lag_table/args.h"
#include "lay_out/args.h"
#include "otd/args.h"
#include "thinning/args.h"

namespace tpp {

TPP_DECLARE(void hawkes_attention_forward(const HawkesArgs&, const Pool&))
TPP_DECLARE(void hawkes_attention_backward(const HawkesArgs&, const Pool&))
TPP_DECLARE(void gsm_attention_forward(const GsmArgs&, const Pool&))
TPP_DECLARE(void gsm_attention_backward(const GsmArgs&, const Pool&))
TPP_DECLARE(void lag_table_forward(const LagTableArgs&, const Pool&))
TPP_DECLARE(void lag_table_backward(const LagTableArgs&, const Pool&))
TPP_DECLARE(void lay_out(const LayOutArgs&, const Pool&))
TPP_DECLARE(void thinning(const ThinningArgs&, const Pool&))
TPP_DECLARE(void otd(const OtdArgs&, const Pool&))
TPP_DECLARE(void consensus(const ConsensusArgs&, const Pool&))

namespace {

// Defines name(isa, parallel_for, threads, **arguments). `choose` maps an ISA to its build.
template <class Args, class Choose>
void define(py::module_& module, const char* name, Choose choose) {
  module.def(name, [choose](const std::string& isa, std::uintptr_t parallel_for, i64 threads,
                            const py::kwargs& values) {
    static const std::vector<std::string> runnable = runnable_targets();
    if (std::find(runnable.begin(), runnable.end(), isa) == runnable.end()) {
      throw std::invalid_argument("this CPU cannot run the build " + isa);
    }
    const Args args = parse<Args>(values);
    const Pool pool{reinterpret_cast<Pool::ParallelFor>(parallel_for), std::max<i64>(threads, 1)};
    const py::gil_scoped_release unlocked;
    return choose(isa)(args, pool);
  });
}

#define TPP_DEFINE(Args, name) \
  define<Args>(module, #name, [](const std::string& isa) { return TPP_CHOOSE(isa, name); })

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  module.def("runnable_targets", &runnable_targets);
  module.attr("compiler") = __VERSION__;
  TPP_DEFINE(HawkesArgs, hawkes_attention_forward);
  TPP_DEFINE(HawkesArgs, hawkes_attention_backward);
  TPP_DEFINE(GsmArgs, gsm_attention_forward);
  TPP_DEFINE(GsmArgs, gsm_attention_backward);
  TPP_DEFINE(LagTableArgs, lag_table_forward);
  TPP_DEFINE(LagTableArgs, lag_table_backward);
  TPP_DEFINE(LayOutArgs, lay_out);
  TPP_DEFINE(ThinningArgs, thinning);
  TPP_DEFINE(OtdArgs, otd);
  TPP_DEFINE(ConsensusArgs, consensus);
}

}  // namespace tpp
