// A step of many futures of each history; see ops/decoding/state.py.
#pragma once

#include "common/view.h"

namespace tpp {

// What a step adds to an attention's arguments. There the queries are the futures' new events, the
// keys are the history's, and each query's range ends at its history's length.
struct Futures {
  static constexpr i64 kMaxLanes = 16;  // the room for the futures is a multiple of this

  i64 steps;                  // that there is room for
  i64 number;                 // of this step, from 0
  i64 window;                 // the most keys that a query sees
  i64 marks;                  // of an event: a type, or the bits of floats
  View<const float> new_k;    // [B, key heads, S, D]
  View<const float> new_v;    // [B, key heads, S, Dv]
  View<const i32> new_marks;  // [B, S, marks]
  // The events that the futures have drawn, with the futures along the lanes.
  View<float> k;        // [B, key heads] of [vectors, steps, D, lanes]
  View<float> v;        // [B, key heads] of [vectors, steps, Dv, lanes]
  View<double> times;   // [B] of [vectors, steps, lanes]
  View<i32> old_marks;  // [B] of [vectors, steps, marks, lanes]
};

template <class Args>
struct Decoding {
  Args attention;
  Futures futures;
};

}  // namespace tpp
