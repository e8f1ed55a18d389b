// Adds one event to each row of a cache, and lays out its query. See ops/decoding/appending.py.
#pragma once

#include <cmath>

#include "common/checked_tensor.h"

namespace tpp {

class Appender {
 public:
  Appender(py::handle buffers, py::handle lengths, py::handle event) {
    const CheckedTensor k("k", TPP_ATTRIBUTE(buffers, k), {kAnySize, kAnySize, kAnySize, kAnySize});
    const i64 batch = batch_ = k.size(0);
    const i64 slots = slots_ = k.size(1);
    require(slots < (1 << 30), "k");
    key_width_ = k.size(2) * k.size(3);
    k_ = k.dense<float>();
    v_ = dense_matrix<float>("v", TPP_ATTRIBUTE(buffers, v), batch * slots * k.size(2), k.size(3));
    const CheckedTensor q("q", TPP_ATTRIBUTE(buffers, q), {batch, kAnySize, 1, k.size(3)});
    query_width_ = q.size(1) * q.size(3);
    q_ = q.dense<float>();
    times_ = view_of<double>("times", TPP_ATTRIBUTE(buffers, times), {batch, slots});
    types_ = view_of<i32>("types", TPP_ATTRIBUTE(buffers, types), {batch, slots});
    query_times_ = view_of<double>("times", TPP_ATTRIBUTE(buffers, query_times), {batch, 1});
    query_types_ = view_of<i32>("types", TPP_ATTRIBUTE(buffers, query_types), {batch, 1});
    places_ = view_of<i32>("places", TPP_ATTRIBUTE(buffers, places), {batch, 1});
    ranges_ = view_of<i32>("ranges", TPP_ATTRIBUTE(buffers, ranges), {batch, 1, 2});
    lengths_ = view_of<const i64>("lengths", lengths, {batch});

    new_qkv_ = view_of<const float>("qkv", TPP_ATTRIBUTE(event, qkv),
                                    {batch, 1, query_width_ + 2 * key_width_});
    new_times_ = view_of<const double>("times", TPP_ATTRIBUTE(event, times), {batch, 1});
    asked_times_ = view_of<const double>("times", TPP_ATTRIBUTE(event, asked_times), {batch, 1});
    new_types_ = optional_view_of<const i64>("types", TPP_ATTRIBUTE(event, types), {batch, 1});
    if (const py::object given = TPP_ATTRIBUTE(buffers, features); !given.is_none()) {
      const CheckedTensor features("features", given, {batch, slots, kAnySize});
      feature_width_ = features.size(2);
      features_ = features.view<float>();
      new_features_ = view_of<const float>("features", TPP_ATTRIBUTE(event, features),
                                           {batch, 1, feature_width_});
    }
  }

  // Returns the longest lag that any query sees, or NaN if an event is wrong.
  double run(i64 num_types, i64 window, double max_lag) const {
    require(window > 0, "window");
    double reach = 0;
    for (i64 b = 0; b < batch_; ++b) {
      const i64 slot = lengths_.data[b];
      require(slot >= 0 && slot < slots_, "lengths");
      if (!is_valid(b, slot, num_types)) return NAN;
      store(b, slot);
      reach = std::max(reach, lay_out(b, slot, window, max_lag));
    }
    return reach;
  }

 private:
  i64 type_of(i64 b) const { return new_types_ ? *new_types_.row(b) : 0; }

  bool is_valid(i64 b, i64 slot, i64 num_types) const {
    const double time = *new_times_.row(b);
    const double asked = *asked_times_.row(b);
    const bool is_in_order = asked >= time && (slot == 0 || time >= times_.row(b)[slot - 1]);
    const bool is_known_type = type_of(b) >= 0 && type_of(b) < num_types;
    return is_in_order && is_known_type && std::isfinite(time) && std::isfinite(asked);
  }

  void store(i64 b, i64 slot) const {
    const float* qkv = new_qkv_.row(b);
    const i64 key_offset = (b * slots_ + slot) * key_width_;
    std::copy_n(qkv, query_width_, q_ + b * query_width_);
    std::copy_n(qkv + query_width_, key_width_, k_ + key_offset);
    std::copy_n(qkv + query_width_ + key_width_, key_width_, v_ + key_offset);
    times_.row(b)[slot] = *new_times_.row(b);
    types_.row(b)[slot] = type_of(b);
    if (features_) std::copy_n(new_features_.row(b), feature_width_, features_.row(b, slot));
  }

  // Returns the longest lag that the query sees.
  double lay_out(i64 b, i64 slot, i64 window, double max_lag) const {
    const double now = *asked_times_.row(b);
    const double* times = times_.row(b);
    const i64 end = slot + 1;
    const auto is_too_old = [&](double time) { return now - time > max_lag; };
    const double* in_window = times + std::max<i64>(end - window, 0);
    const i64 first = std::partition_point(in_window, times + end, is_too_old) - times;
    *query_times_.row(b) = now;
    *query_types_.row(b) = type_of(b);
    *places_.row(b) = slot;
    ranges_.row(b)[0] = first;
    ranges_.row(b)[1] = end;
    return first < end ? now - times[first] : 0;
  }

  i64 batch_;
  i64 slots_;
  i64 query_width_;  // of all heads
  i64 key_width_;
  i64 feature_width_ = 0;

  // The cache.
  float* k_;
  float* v_;
  View<double> times_;
  View<i32> types_;
  View<float> features_;
  View<const i64> lengths_;

  // The query, for the attention.
  float* q_;
  View<double> query_times_;
  View<i32> query_types_;
  View<i32> places_;
  View<i32> ranges_;

  // The event.
  View<const float> new_qkv_;
  View<const double> new_times_;
  View<const double> asked_times_;
  View<const i64> new_types_;
  View<const float> new_features_;
};

}  // namespace tpp
