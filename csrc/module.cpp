// The Python module `tppkernels._cpu`. Only `tppkernels.ops` calls it.
#include "gsm_attention/call.h"
#include "hawkes_attention/call.h"
#include "kernels.h"

namespace tpp {

// Defines name(machine, **arguments). Python has checked the arguments.
#define TPP_DEFINE(Args, name)                                             \
  module.def(#name, [](const py::tuple& parts, const py::kwargs& values) { \
    const Machine machine(parts);                                          \
    TPP_RUN(machine, name, parse<Args>(values));                           \
  })

template <class Call>
py::class_<Call> define_call(py::module_& module, const char* name) {
  return py::class_<Call>(module, name)
      .def_readonly("max_lag", &Call::max_lag)
      .def("forward", &Call::forward)
      .def("backward", &Call::backward)
      .def("copy_log_normalizer", &Call::copy_log_normalizer);
}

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

  Borrowed::meet_torch();
  py::register_exception<Declined>(module, "Declined", PyExc_RuntimeError);
  define_call<HawkesCall>(module, "HawkesCall")
      .def(py::init<const py::tuple&, py::handle, py::handle, py::handle>())
      .def("tabulate", &HawkesCall::tabulate)
      .def("use_table", &HawkesCall::use_table);
  define_call<GsmCall>(module, "GsmCall")
      .def(py::init<const py::tuple&, py::handle, const py::tuple&, bool>());
}

}  // namespace tpp
