// Tells whether weights have changed. See ops/decoding/snapshot.py.
#pragma once

#include <cstring>

#include "common/checked_tensor.h"

namespace tpp {

// Whether each of `tensors` holds the same floats as its copy.
inline bool hold_same_floats(const py::list& tensors, const py::list& copies) {
  require(tensors.size() == copies.size(), "copies");
  for (size_t n = 0; n < tensors.size(); ++n) {
    const CheckedTensor copy("copies", copies[n]);
    try {
      const float* values = dense_matrix<const float>("", tensors[n], copy.height(), copy.width());
      const i64 bytes = sizeof(float) * copy.height() * copy.width();
      if (std::memcmp(values, copy.dense<const float>(), bytes)) return false;
    } catch (const std::invalid_argument&) {  // it has another shape, dtype or device by now
      return false;
    }
  }
  return true;
}

}  // namespace tpp
