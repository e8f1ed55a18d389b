// A torch tensor read through DLPack's C interface, so that torch is still not linked.
// It hands out a pointer only after it has checked device, dtype, shape and strides.
#pragma once

#include <pybind11/pybind11.h>

#include <stdexcept>
#include <vector>

#include "common/view.h"

namespace tpp {

namespace py = pybind11;

// An argument is wrong or unusual. Python then takes the general path, which words any error.
struct Declined : std::runtime_error {
  Declined() : std::runtime_error("the CPU kernel was given something other than a plain tensor") {}
};

inline void require(bool condition) {
  if (!condition) throw Declined();
}

class Borrowed {
 public:
  static constexpr i64 kAny = -1;

  // With a torch that lacks version 1 of the interface, every tensor is declined.
  static void meet_torch() {
    const py::object torch = py::module_::import("torch");
    tensor_type_ = py::object(torch.attr("Tensor")).release();
    parameter_type_ = py::object(torch.attr("nn").attr("Parameter")).release();
    const py::object capsule = py::getattr(tensor_type_, "__dlpack_c_exchange_api__", py::none());
    if (!PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api")) return;
    const auto* api =
        static_cast<const Exchange*>(PyCapsule_GetPointer(capsule.ptr(), "dlpack_exchange_api"));
    if (api->major == 1) describe_ = api->describe;
  }

  // The caller keeps `tensor` alive. An empty tensor is declined.
  Borrowed(py::handle tensor, std::initializer_list<i64> shape) {
    const py::handle type = py::type::handle_of(tensor);
    require(describe_ && (type.is(tensor_type_) || type.is(parameter_type_)));
    if (describe_(tensor.ptr(), &t_) != 0) PyErr_Clear(), require(false);
    require(t_.data && t_.device == kCpu && t_.lanes == 1 && t_.strides);
    require(t_.dims == static_cast<i32>(shape.size()));
    const i64* size = t_.shape;
    for (const i64 wanted : shape)
      require(*size > 0 && (wanted == kAny || wanted == *size)), ++size;
  }

  i64 size(int dim) const { return t_.shape[dim]; }

  // Float32 with up to four dimensions, the last of them dense.
  template <class T>
  View<T> rows() const {
    const int last = t_.dims - 1;
    require(is(kFloat, 32) && last <= 3 && (t_.strides[last] == 1 || size(last) == 1));
    View<T> view{data<T>()};
    std::copy_n(t_.strides, last, view.stride);
    return view;
  }

  // Contiguous float32.
  float* dense() const {
    require(is(kFloat, 32));
    for (i64 d = t_.dims - 1, step = 1; d >= 0; step *= size(d--)) {
      require(size(d) == 1 || t_.strides[d] == step);
    }
    return data<float>();
  }

  // A contiguous copy, of any strides. Integers never come from floats, nor floats from doubles.
  template <class T>
  std::vector<T> copy() const {
    if constexpr (!std::is_same_v<T, float>) {
      if (is(kInt, 64)) return convert<T, i64>();
      if (is(kInt, 32)) return convert<T, i32>();
    }
    if constexpr (std::is_same_v<T, double>) {
      if (is(kFloat, 64)) return convert<T, double>();
    }
    require(std::is_floating_point_v<T> && is(kFloat, 32));
    return convert<T, float>();
  }

  // The reverse, for float32.
  void assign(const float* from) const {
    require(is(kFloat, 32));
    each<float>([&](float& x) { x = *from++; });
  }

 private:
  // DLTensor and DLPackExchangeAPI of dlpack.h.
  struct Description {
    char* data;
    i32 device, device_index, dims;
    std::uint8_t code, bits;
    std::uint16_t lanes;
    const i64 *shape, *strides;
    u64 offset;
  };
  using Describe = int (*)(void*, Description*);
  struct Exchange {
    u32 major, minor;
    void* unused[4];
    Describe describe;
  };
  static constexpr int kCpu = 1, kInt = 0, kFloat = 2;

  bool is(int code, int bits) const { return t_.code == code && t_.bits == bits; }

  template <class T>
  T* data() const {
    return reinterpret_cast<T*>(t_.data + t_.offset);
  }

  // Visits the elements in order.
  template <class T, class Visit>
  void each(Visit visit) const {
    require(t_.dims <= 3);
    i64 n[3] = {1, 1, 1}, step[3] = {};
    std::copy_n(t_.shape, t_.dims, n + 3 - t_.dims);
    std::copy_n(t_.strides, t_.dims, step + 3 - t_.dims);
    for (i64 a = 0; a < n[0]; ++a) {
      for (i64 b = 0; b < n[1]; ++b) {
        T* row = data<T>() + a * step[0] + b * step[1];
        for (i64 c = 0; c < n[2]; ++c) visit(row[c * step[2]]);
      }
    }
  }

  template <class To, class From>
  std::vector<To> convert() const {
    i64 count = 1;
    for (int d = 0; d < t_.dims; ++d) count *= size(d);
    std::vector<To> values(count);
    each<From>([to = values.data()](From x) mutable { *to++ = x; });
    return values;
  }

  inline static py::handle tensor_type_, parameter_type_;
  inline static Describe describe_ = nullptr;
  Description t_{};
};

// A contiguous vector as rows of `width`. An empty one is absent.
template <class T, class Vector>
View<T> rows_of(Vector& values, i64 width = 0) {
  return {values.empty() ? nullptr : values.data(), {width}};
}

}  // namespace tpp
