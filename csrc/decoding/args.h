// A step of many futures of each history; see ops/decoding/state.py.
#pragma once

#include "common/view.h"

namespace tpp {

// What a step adds to an attention's arguments. There the queries are the futures' new events, the
// keys are the history's, and each query's range ends at its history's length.
struct Futures {
  static constexpr i64 kMostLanes = 16;  // the room for the futures is a multiple of this

  i64 steps, number, window;
  i64 marks;                       // of an event: a type, or the bits of floats
  View<const float> new_k, new_v;  // [B, key heads, S, D]
  View<const i32> new_marks;       // [B, S, marks]
  // Their own events, with the futures along the lanes.
  View<float> k, v;     // [B, key heads] of [vectors, steps, D, lanes]
  View<double> times;   // [B] of [vectors, steps, lanes]
  View<i32> old_marks;  // [B] of [vectors, steps, marks, lanes]
};

template <class Args>
struct Decoding {
  Args attention;
  Futures futures;
};

}  // namespace tpp
