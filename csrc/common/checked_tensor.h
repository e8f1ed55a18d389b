// A torch tensor read through DLPack's C interface, so that torch is still not linked.
// It hands out a pointer only after it has checked device, dtype, shape and strides.
#pragma once

#include <pybind11/pybind11.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "common/view.h"

namespace tpp {

namespace py = pybind11;

// Python checks the user's arguments first, so this fails only if a registered op is misused.
inline void require(bool condition, const char* name) {
  if (!condition) {
    throw std::invalid_argument(std::string("the CPU kernel cannot take ") + name +
                                ": its device, dtype, shape, strides or value are wrong");
  }
}

// source.name. The name is interned once, as `attr` would build and hash it in every call.
#define TPP_ATTRIBUTE(source, name)                                  \
  [](py::handle owner) -> py::object {                               \
    static const py::handle key = PyUnicode_InternFromString(#name); \
    return owner.attr(key);                                          \
  }(source)

// In a wanted shape, a dimension of any size.
constexpr i64 kAnySize = -1;

class CheckedTensor {
 public:
  static constexpr int kMaxDims = 5;

  // Must run before the first tensor is read. Without version 1 of DLPack's interface, tensors are
  // read through their Python attributes.
  static void choose_reader(bool use_dlpack) {
    const py::object tensor = py::module_::import("torch").attr("Tensor");
    tensor_type_ = reinterpret_cast<PyTypeObject*>(tensor.inc_ref().ptr());
    describe_ = nullptr;
    const py::object capsule = py::getattr(tensor, "__dlpack_c_exchange_api__", py::none());
    if (!use_dlpack || !PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api")) return;
    const auto* api = static_cast<const DLPackExchangeAPI*>(
        PyCapsule_GetPointer(capsule.ptr(), "dlpack_exchange_api"));
    if (api->major == 1) describe_ = api->describe;
  }

  // The caller keeps `tensor` alive. An empty tensor is refused.
  CheckedTensor(const char* name, py::handle tensor) : name_(name) {
    require(PyObject_TypeCheck(tensor.ptr(), tensor_type_), name);
    if (describe_) {
      read_by_dlpack(tensor);
    } else {
      read_by_attributes(tensor);
    }
    require(data_ != nullptr, name);
    for (int d = 0; d < dims_; ++d) require(size(d) > 0, name);
  }

  CheckedTensor(const char* name, py::handle tensor, std::initializer_list<i64> shape)
      : CheckedTensor(name, tensor) {
    require(dims_ == static_cast<int>(shape.size()), name);
    const i64* size = shape_;
    for (const i64 wanted : shape) {
      require(wanted == kAnySize || wanted == *size, name);
      ++size;
    }
  }

  i64 size(int dim) const { return shape_[dim]; }
  // As a matrix: the last dimension, and all the others together.
  i64 width() const { return dims_ ? shape_[dims_ - 1] : 1; }
  i64 height() const {
    i64 count = 1;
    for (int d = 0; d + 1 < dims_; ++d) count *= shape_[d];
    return count;
  }

  // Up to four dimensions, the last of them dense.
  template <class T>
  View<T> view() const {
    const int last = dims_ - 1;
    require(last <= 3 && (strides_[last] == 1 || size(last) == 1), name_);
    View<T> result{data<T>()};
    std::copy_n(strides_, last, result.stride);
    return result;
  }

  // Contiguous.
  template <class T>
  T* dense() const {
    i64 step = 1;
    for (int d = dims_ - 1; d >= 0; --d) {
      require(size(d) == 1 || strides_[d] == step, name_);
      step *= size(d);
    }
    return data<T>();
  }

 private:
  // These two have the layout of their namesakes in dlpack.h.
  struct DLTensor {
    char* data;
    i32 device;
    i32 device_index;
    i32 dims;
    std::uint8_t code;
    std::uint8_t bits;
    std::uint16_t lanes;
    const i64* shape;
    const i64* strides;
    u64 offset;
  };
  using Describe = int (*)(void*, DLTensor*);
  struct DLPackExchangeAPI {
    u32 major, minor;
    void* unused[4];
    Describe describe;
  };
  static constexpr int kCpu = 1;  // DLPack's number for the device
  enum TypeCode { kOther = -1, kInt = 0, kFloat = 2 };

  void read_by_dlpack(py::handle tensor) {
    DLTensor found{};
    const bool described = describe_(tensor.ptr(), &found) == 0;
    if (!described) PyErr_Clear();
    require(described && found.data && found.device == kCpu && found.lanes == 1, name_);
    dims_ = found.dims;
    require(dims_ <= kMaxDims && (found.strides || !dims_), name_);
    std::copy_n(found.shape, dims_, shape_);
    std::copy_n(found.strides, dims_, strides_);
    data_ = found.data + found.offset;
    type_code_ = found.code;
    element_bytes_ = found.bits / 8;
  }

  static TypeCode code_of(const std::string& dtype) {
    const auto starts_with = [&](const char* prefix) { return dtype.rfind(prefix, 0) == 0; };
    if (starts_with("torch.float")) return kFloat;
    if (starts_with("torch.int")) return kInt;
    return kOther;
  }

  void read_by_attributes(py::handle tensor) {
    const py::tuple shape = tensor.attr("shape");
    const py::tuple strides = tensor.attr("stride")();
    dims_ = shape.size();
    require(tensor.attr("is_cpu").cast<bool>() && dims_ <= kMaxDims, name_);
    for (int d = 0; d < dims_; ++d) {
      shape_[d] = shape[d].cast<i64>();
      strides_[d] = strides[d].cast<i64>();
    }
    const std::string dtype = py::str(tensor.attr("dtype"));

    data_ = reinterpret_cast<char*>(tensor.attr("data_ptr")().cast<std::uintptr_t>());
    type_code_ = code_of(dtype);
    element_bytes_ = tensor.attr("element_size")().cast<int>();
  }

  template <class T>
  T* data() const {
    constexpr TypeCode wanted = std::is_floating_point_v<T> ? kFloat : kInt;
    require(type_code_ == wanted && element_bytes_ == sizeof(T), name_);
    return reinterpret_cast<T*>(data_);
  }

  inline static PyTypeObject* tensor_type_ = nullptr;
  inline static Describe describe_ = nullptr;
  const char* name_;
  int dims_ = 0;
  char* data_ = nullptr;
  int type_code_ = kOther;
  int element_bytes_ = 0;
  i64 shape_[kMaxDims] = {};
  i64 strides_[kMaxDims] = {};
};

// A tensor of this shape, whose last dimension is dense.
template <class T>
View<T> view_of(const char* name, py::handle tensor, std::initializer_list<i64> shape) {
  return CheckedTensor(name, tensor, shape).view<T>();
}

// A contiguous tensor of any shape that makes `height` rows of `width`.
template <class T>
T* dense_matrix(const char* name, py::handle tensor, i64 height, i64 width) {
  const CheckedTensor checked(name, tensor);
  require(checked.height() == height && checked.width() == width, name);
  return checked.dense<T>();
}

// Null for None.
template <class T>
View<T> optional_view_of(const char* name, py::handle tensor, std::initializer_list<i64> shape) {
  return tensor.is_none() ? View<T>{} : view_of<T>(name, tensor, shape);
}

}  // namespace tpp
