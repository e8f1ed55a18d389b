// The Python module `tppkernels._cuda`. Only `tppkernels.ops` calls it, with checked arguments.
#include "common/device.h"
#include "common/keywords.h"
#include "consensus/args.h"
#include "otd/args.h"
#include "thinning/args.h"

namespace tpp {

namespace gpu {
i64 scratch_bytes(const ThinningArgs&);
i64 scratch_bytes(const OtdArgs&);
i64 scratch_bytes(const ConsensusArgs&);
void run(const ThinningArgs&, const Device&);
void run(const OtdArgs&, const Device&);
void run(const ConsensusArgs&, const Device&);
}  // namespace gpu

namespace {

// Defines name(device, stream, scratch, scratch_bytes, **arguments) and name_scratch(**arguments).
template <class Args>
void define(py::module_& module, const std::string& name) {
  module.def((name + "_scratch").c_str(),
             [](const py::kwargs& values) { return gpu::scratch_bytes(parse<Args>(values)); });
  const auto run = [](int index, std::uintptr_t stream, std::uintptr_t scratch, i64 scratch_bytes,
                      const py::kwargs& values) {
    const Args args = parse<Args>(values);
    Device device{};
    device.index = index;
    device.stream = reinterpret_cast<void*>(stream);
    device.scratch = reinterpret_cast<void*>(scratch);
    device.scratch_bytes = scratch_bytes;
    const py::gil_scoped_release unlocked;
    gpu::run(args, device);
  };
  module.def(name.c_str(), run);
}

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  module.attr("version") = TPP_VERSION;
  module.attr("architectures") = TPP_ARCHITECTURES;
  define<ThinningArgs>(module, "thinning");
  define<OtdArgs>(module, "otd");
  define<ConsensusArgs>(module, "consensus");
}

}  // namespace tpp
