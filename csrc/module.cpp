// The Python module `tppkernels._cpu`. Only `tppkernels.ops` calls it.
// Each function first takes what `machine` in ops/runtime/native.py returns.
#include "gsm_attention/bind.h"
#include "kernels.h"
#include "lag_table/bind.h"
#include "timeline/bind.h"

namespace tpp {
namespace {

void define_timeline(py::module_& module) {
  module.def("scan_events", [](const py::tuple& machine, py::handle events, bool ordered,
                               py::handle times, py::handle types) {
    Summary summary{};
    ScanArgs a = read_scan(events, ordered, times, types);
    a.summary = &summary;
    TPP_RUN(Machine(machine), scan_events, a);
    return py::make_tuple(summary.span, summary.longest_gap, summary.largest_type);
  });
  module.def("find_ranges", [](const py::tuple& machine, py::handle keys, py::handle queries,
                               py::handle visible, py::handle mask, py::handle ranges) {
    double reach = 0;
    RangesArgs a = read_ranges(keys, queries, visible, mask, ranges);
    a.reach = &reach;
    TPP_RUN(Machine(machine), find_ranges, a);
    return reach;
  });
}

// Each runs the backward pass if its launch has `grad_out`, and else the forward pass.
void define_attentions(py::module_& module) {
  module.def("hawkes_attention", [](const py::tuple& machine, py::handle launch) {
    TableArgs a{};
    read_table(a, launch);
    const py::object types = TPP_ATTRIBUTE(TPP_ATTRIBUTE(launch, operands), query_types);
    a.query_types = rows<const i32>("query_types", types, {a.batch, a.queries});
    TPP_RUN(Machine(machine), hawkes_attention, a);
  });
  module.def("lag_bias_attention", [](const py::tuple& machine, py::handle launch) {
    LagBiasArgs a{};
    read_table(a, launch);
    a.is_silu = TPP_ATTRIBUTE(TPP_ATTRIBUTE(launch, operands), is_silu).cast<bool>();
    TPP_RUN(Machine(machine), lag_bias_attention, a);
  });
  module.def("gsm_attention", [](const py::tuple& machine, py::handle launch) {
    TPP_RUN(Machine(machine), gsm_attention, read_gsm(launch));
  });
}

void define_operands(py::module_& module) {
  module.def("lag_table_forward", [](const py::tuple& machine, const py::tuple& parameters,
                                     py::handle inputs, const py::tuple& types, py::handle table) {
    return Networks(parameters, inputs, types, table).tabulate(Machine(machine));
  });
  module.def("lag_table_backward", [](const py::tuple& machine, const py::tuple& parameters,
                                      py::handle inputs, const py::tuple& types,
                                      py::handle grad_table, const py::tuple& grads) {
    Networks(parameters, inputs, types, grad_table).differentiate(Machine(machine), grads);
  });
  module.def("spectrum_forward", [](const py::tuple& machine, const py::tuple& spectrum,
                                    py::handle times, py::handle lengths, py::handle features) {
    bool is_valid = false;
    SpectrumArgs a = read_spectrum(spectrum, times, lengths, features, py::tuple());
    a.is_valid = &is_valid;
    TPP_RUN(Machine(machine), spectrum_forward, a);
    return is_valid;
  });
  module.def("spectrum_backward",
             [](const py::tuple& machine, const py::tuple& spectrum, py::handle times,
                py::handle lengths, py::handle grad, const py::tuple& grads) {
               require(grads.size() == 3, "grads");
               TPP_RUN(Machine(machine), spectrum_backward,
                       read_spectrum(spectrum, times, lengths, grad, grads));
             });
}

}  // namespace

// Defines name(machine, **arguments), as the CUDA module has it. Python has checked the arguments.
#define TPP_DEFINE(Args, name)                                               \
  module.def(#name, [](const py::tuple& machine, const py::kwargs& values) { \
    TPP_RUN(Machine(machine), name, parse<Args>(values));                    \
  })

PYBIND11_MODULE(_cpu, module) {
  module.def("runnable_targets", &runnable_targets);
  module.attr("compiler") = __VERSION__;
  module.def("use_dlpack", &Borrowed::meet_torch);
  Borrowed::meet_torch(true);
  define_timeline(module);
  define_attentions(module);
  define_operands(module);
  TPP_DEFINE(ThinningArgs, thinning);
  TPP_DEFINE(OtdArgs, otd);
  TPP_DEFINE(ConsensusArgs, consensus);
  TPP_DEFINE(HawkesLikelihoodArgs, hawkes_likelihood);
}

}  // namespace tpp
