// One attention call, from the user's arguments to the gradients. See ops/attention/direct.py.
#pragma once

#include <cmath>

#include "common/borrowed.h"
#include "kernels.h"

namespace tpp {

// Holds what `prepare` in ops/attention/inputs.py would make of the `Request`, and declines what
// that would refuse. It keeps no pointer to a tensor.
class AttentionCall {
 public:
  double max_lag = 0;

  void copy_log_normalizer(py::handle to) const {
    float* data = Borrowed(to, {a_.batch, a_.heads, a_.queries}).dense();
    std::copy(log_normalizer_.begin(), log_normalizer_.end(), data);
  }

 protected:
  static constexpr i64 kAny = Borrowed::kAny;

  AttentionCall(const py::tuple& machine, py::handle request) : machine_(machine) {
    const py::object q = request.attr("q"), k = request.attr("k"), v = request.attr("v");
    const Borrowed queries(q, {kAny, kAny, kAny, kAny});
    a_.batch = queries.size(0), a_.heads = queries.size(1);
    a_.queries = queries.size(2), a_.dim = queries.size(3);
    const Borrowed values(v, {a_.batch, a_.heads, kAny, kAny});
    a_.keys = values.size(2), a_.value_dim = values.size(3);
    AttentionArgs checked = a_;
    read_inputs(checked, q, k, v);

    const py::object scale = request.attr("scale"), causal = request.attr("causal");
    a_.scale = scale.is_none() ? 1 / std::sqrt(a_.dim) : number(scale);
    a_.dropout = number(request.attr("dropout_p"));
    require(PyBool_Check(causal.ptr()) && a_.dropout >= 0 && a_.dropout <= 1);
    lay_out(request, causal.ptr() == Py_True);
    require(max_lag <= number(request.attr("lag_limit")));

    log_normalizer_.resize(a_.batch * a_.heads * a_.queries);
    a_.log_normalizer = {log_normalizer_.data(), {a_.heads * a_.queries, a_.queries}};
  }
  AttentionCall(const AttentionCall&) = delete;

  // `tensors` opens with out, q, k and v.
  template <class Args>
  Args arguments(const py::tuple& tensors) const {
    Args a{};
    static_cast<AttentionArgs&>(a) = a_;
    a.out = rows<float>(tensors[0], a.queries, a.value_dim);
    read_inputs(a, tensors[1], tensors[2], tensors[3]);
    return a;
  }

  // `grads` are those of `tensors`. The first is read, and the others are written.
  template <class Args>
  Args arguments(const py::tuple& tensors, const py::tuple& grads) const {
    Args a = arguments<Args>(tensors);
    a.grad_out = rows<const float>(grads[0], a.queries, a.value_dim);
    a.grad_q = rows<float>(grads[1], a.queries, a.dim);
    a.grad_k = rows<float>(grads[2], a.keys, a.dim);
    a.grad_v = rows<float>(grads[3], a.keys, a.value_dim);
    return a;
  }
  static constexpr int kLearned = 4;  // where the op's own tensors start

  // The keys, or the queries of cross-attention.
  struct Side {
    i64 size;
    std::vector<double> times;  // [B, size], 0 in the padding
    std::vector<i64> lengths;   // empty if there is no padding

    i64 length(i64 b) const { return lengths.empty() ? size : lengths[b]; }
  };

  Machine machine_;
  AttentionArgs a_{};
  Side keys_, queries_;
  bool cross_ = false;

 private:
  static double number(py::handle x) {
    require(PyFloat_CheckExact(x.ptr()) || PyLong_CheckExact(x.ptr()));
    const double value = PyFloat_AsDouble(x.ptr());
    if (PyErr_Occurred()) PyErr_Clear(), require(false);
    require(std::isfinite(value));
    return value;
  }

  template <class T>
  static std::vector<T> optional(py::handle x, std::initializer_list<i64> shape) {
    if (x.is_none()) return {};
    std::vector<T> values = Borrowed(x, shape).copy<T>();
    require(!std::is_floating_point_v<T> || x.attr("requires_grad").ptr() == Py_False);
    return values;
  }

  template <class T>
  View<T> rows(py::handle x, i64 length, i64 dim) const {
    return Borrowed(x, {a_.batch, a_.heads, length, dim}).rows<T>();
  }

  void read_inputs(AttentionArgs& a, py::handle q, py::handle k, py::handle v) const {
    a.q = rows<const float>(q, a.queries, a.dim);
    a.k = rows<const float>(k, a.keys, a.dim);
    a.v = rows<const float>(v, a.keys, a.value_dim);
  }

  void lay_out(py::handle request, bool causal) {
    const i64 batch = a_.batch, queries = a_.queries, keys = a_.keys;
    const auto times = optional<double>(request.attr("times"), {batch, keys});
    const auto at = optional<double>(request.attr("query_times"), {batch, queries});
    const auto given = optional<i64>(request.attr("visible"), {batch, queries});
    keys_ = {keys, std::vector<double>(batch * keys),
             optional<i64>(request.attr("lengths"), {batch})};
    queries_ = {queries, std::vector<double>(batch * queries),
                optional<i64>(request.attr("query_lengths"), {batch})};
    cross_ = !at.empty();
    require(!times.empty() && (cross_ || (queries == keys && queries_.lengths.empty())));
    visible_.resize(batch * queries);

    LayOutArgs a{};
    a.batch = batch, a.queries = queries, a.keys = keys, a.causal = causal;
    a.times = rows_of<const double>(times, keys);
    a.query_times = rows_of<const double>(at, queries);
    a.lengths = rows_of<const i64>(keys_.lengths);
    a.query_lengths = rows_of<const i64>(queries_.lengths);
    a.given = rows_of<const i64>(given, queries);
    a.key_times = rows_of<double>(keys_.times, keys);
    a.at = rows_of<double>(queries_.times, queries);
    a.visible = rows_of<i32>(visible_, queries);
    a.max_lag.data = &max_lag;
    TPP_RUN(machine_, lay_out, a);
    a_.key_times = rows_of<const double>(keys_.times, keys);
    a_.query_times = rows_of<const double>(queries_.times, queries);
    a_.visible = rows_of<const i32>(visible_, queries);
  }

  std::vector<i32> visible_;
  std::vector<float> log_normalizer_;
};

}  // namespace tpp
