// The Python module `tppkernels._cpu`. Only `tppkernels.ops` calls it.
// Each kernel first takes what `machine` in ops/runtime/native.py returns.
#include "cycles/bind.h"
#include "decoding/append.h"
#include "decoding/bind.h"
#include "decoding/snapshot.h"
#include "gsm_attention/bind.h"
#include "kernels.h"
#include "lag_table/bind.h"
#include "lstm/bind.h"
#include "rowwise/bind.h"
#include "timeline/bind.h"

namespace tpp {
namespace {

void define_timeline(py::module_& module) {
  module.def("scan_events", [](const py::tuple& machine, py::handle events, bool ordered,
                               bool was_float32, py::handle times, py::handle types) {
    Summary summary{};
    ScanArgs args = read_scan(events, ordered, was_float32, times, types);
    args.summary = &summary;
    TPP_RUN(Machine(machine), scan_events, args);
    const double coarse_share = 1.0 * summary.coarse_gaps / std::max<i64>(summary.gaps, 1);
    return py::make_tuple(summary.span, summary.longest_gap, summary.largest_type, coarse_share);
  });
  module.def("find_ranges", [](const py::tuple& machine, py::handle keys, py::handle queries,
                               py::handle visible, py::handle mask, py::handle ranges) {
    double reach = 0;
    RangesArgs args = read_ranges(keys, queries, visible, mask, ranges);
    args.reach = &reach;
    TPP_RUN(Machine(machine), find_ranges, args);
    return reach;
  });
}

// Each runs the backward pass if its launch has `grad_out`, and else the forward pass.
void define_attentions(py::module_& module) {
  module.def("hawkes_attention", [](const py::tuple& machine, py::handle launch) {
    TPP_RUN(Machine(machine), hawkes_attention, read_hawkes(launch));
  });
  module.def("lag_bias_attention", [](const py::tuple& machine, py::handle launch) {
    TPP_RUN(Machine(machine), lag_bias_attention, read_lag_bias(launch));
  });
  module.def("gsm_attention", [](const py::tuple& machine, py::handle launch) {
    TPP_RUN(Machine(machine), gsm_attention, read_gsm(launch));
  });
}

// `marks` is how many the attention reads of each event.
template <class Args>
Decoding<Args> with_futures(const Args& args, py::handle step, i64 marks) {
  return {args, read_futures(args, step, marks)};
}

void hawkes_step(const py::tuple& machine, py::handle launch, py::handle step) {
  TPP_RUN(Machine(machine), hawkes_decoding, with_futures(read_hawkes(launch), step, /*marks=*/1));
}

void lag_bias_step(const py::tuple& machine, py::handle launch, py::handle step) {
  const LagBiasArgs args = read_lag_bias(launch);
  require(!args.position_bias, "position_bias");
  TPP_RUN(Machine(machine), lag_bias_decoding, with_futures(args, step, /*marks=*/1));
}

void gsm_step(const py::tuple& machine, py::handle launch, py::handle step) {
  const GsmArgs args = read_gsm(launch);
  const i64 marks = 3 * args.components;
  TPP_RUN(Machine(machine), gsm_decoding, with_futures(args, step, marks));
}

void define_decoding(py::module_& module) {
  module.def("hawkes_attention_step", &hawkes_step);
  module.def("lag_bias_attention_step", &lag_bias_step);
  module.def("gsm_attention_step", &gsm_step);
  module.def("hold_same_floats", &hold_same_floats);
  module.def("append_event", [](py::handle buffers, py::handle lengths, py::handle event,
                                i64 num_types, i64 window, double max_lag) {
    return Appender(buffers, lengths, event).run(num_types, window, max_lag);
  });
}

// With no `grads`, each runs its forward pass.
void define_networks(py::module_& module) {
  module.def("rowwise", [](const py::tuple& machine, const py::list& forms,
                           const py::tuple& tensors, py::handle result, const py::tuple& grads) {
    TPP_RUN(Machine(machine), rowwise, RowwiseReader(tensors, grads).read(forms, result));
  });
  module.def("lstm", [](const py::tuple& machine, const py::tuple& tensors, py::handle start,
                        py::handle hidden, py::handle cells, py::handle gates,
                        py::handle grad_hidden, const py::tuple& grads) {
    LstmArgs args = read_lstm(tensors, start, hidden, cells, gates);
    if (!grads.empty()) read_lstm_grads(args, grad_hidden, grads);
    TPP_RUN(Machine(machine), lstm, args);
  });
}

// What the attentions take besides q, k and v: the table of phi, cycles, and GSM's features.
void define_operands(py::module_& module) {
  module.def("cycles",
             [](const py::tuple& machine, const py::tuple& periods, py::handle times,
                py::handle heads, py::handle amplitudes, py::handle widened, py::handle grad) {
               TPP_RUN(Machine(machine), cycles,
                       read_cycles(periods, times, heads, amplitudes, widened, grad));
             });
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
    SpectrumArgs args = read_spectrum(spectrum, times, lengths, features, py::tuple());
    args.is_valid = &is_valid;
    TPP_RUN(Machine(machine), spectrum_forward, args);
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
  module.attr("version") = TPP_VERSION;
  module.attr("compiler") = __VERSION__;
  module.def("use_dlpack", &CheckedTensor::choose_reader);
  CheckedTensor::choose_reader(true);
  define_timeline(module);
  define_attentions(module);
  define_decoding(module);
  define_networks(module);
  define_operands(module);
  TPP_DEFINE(ThinningArgs, thinning);
  TPP_DEFINE(OtdArgs, otd);
  TPP_DEFINE(ConsensusArgs, consensus);
  TPP_DEFINE(HawkesLikelihoodArgs, hawkes_likelihood);
}

}  // namespace tpp
