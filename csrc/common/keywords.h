// Reads a kernel's arguments from Python keywords.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "common/view.h"

namespace tpp {

namespace py = pybind11;

class Keywords {
 public:
  explicit Keywords(const py::kwargs& values) : values_(values) {}

  template <class T>
  void read(const char* name, T& field) const {
    field = values_[name].cast<T>();
  }

  // A tensor arrives as (address, strides...). One that is absent or None stays null.
  template <class T>
  void read(const char* name, View<T>& field) const {
    if (!values_.contains(name) || values_[name].is_none()) return;
    fill(values_[name].cast<py::tuple>(), field);
  }

 private:
  template <class T>
  static void fill(const py::tuple& parts, View<T>& field) {
    field.data = reinterpret_cast<T*>(parts[0].cast<std::uintptr_t>());
    for (std::size_t d = 1; d < parts.size() && d <= 3; ++d) {
      field.stride[d - 1] = parts[d].cast<i64>();
    }
  }

  const py::kwargs& values_;
};

// An argument struct lists its fields once, in `fields(visit)`, with TPP_FIELD.
template <class Args>
Args parse(const py::kwargs& values) {
  Args args{};
  const Keywords keywords(values);
  args.fields([&](const char* name, auto& field) { keywords.read(name, field); });
  return args;
}

}  // namespace tpp
