// The distance of one pair in linear time. A CPU worker and a CUDA thread both run it.
//
// Take the events of one type from both sides, in order of time. In a cheapest edit, no event is
// left out between two that are matched, since it would be the nearer partner. So the matched
// events form runs with as many of a as of b. An event can end only one shortest such run, which
// is found as one finds a bracket's partner: it opens at the other side's last event that is still
// open. With `shift` for what the run's events must move in all:
//
//   distance after an event = min(distance before it + cost, distance before its run + shift)
//
// A run's shift is its own span plus the shifts of the runs inside it, so no sum ever cancels.
#pragma once

#include "common/lanes.h"
#include "otd/args.h"

namespace tpp::TPP_TARGET {

constexpr double kLargestDouble = 1.7976931348623157e308;

// One row of a side.
struct Sequence {
  const double* times;
  const i64* types;
  i64 length;  // negative if the given one does not fit

  TPP_INLINE Sequence(const OtdSide& side, i64 row)
      : times(side.times.row(row)),
        types(side.types.row(row)),
        length(side.lengths ? side.lengths.data[row] : side.events) {
    if (length > side.events) length = -1;
  }
};

struct Event {
  double time;
  i64 type;
  i64 side;  // 0 for a, 1 for b
};

// Both sides' events in order of time. They come out in order only if each side is.
class Merged {
 public:
  TPP_INLINE Merged(Sequence a, Sequence b) : a_(a), b_(b) {}

  TPP_INLINE bool next(Event& event) {
    if (__builtin_expect(next_a_ < a_.length, 1)) {
      if (__builtin_expect(next_b_ < b_.length, 1)) {
        // Without a branch, which would be mispredicted.
        const double time_a = a_.times[next_a_];
        const double time_b = b_.times[next_b_];
        const i64 type_a = a_.types[next_a_];
        const i64 type_b = b_.types[next_b_];
        const i64 side = time_b < time_a;
        const double time = time_b < time_a ? time_b : time_a;
        const i64 type = type_a ^ ((type_a ^ type_b) & -side);  // type_b if side is 1
        event = {time, type, side};
        next_a_ += 1 - side;
        next_b_ += side;
        return true;
      }
      event = {a_.times[next_a_], a_.types[next_a_], 0};
      ++next_a_;
      return true;
    }
    if (next_b_ >= b_.length) return false;
    event = {b_.times[next_b_], b_.types[next_b_], 1};
    ++next_b_;
    return true;
  }

 private:
  const Sequence a_, b_;
  i64 next_a_ = 0;
  i64 next_b_ = 0;
};

// The costs lie along the lanes of `Vectors` vectors.
//
// A load may have to wait until every earlier store knows its address. So each address that an
// event writes to is found one event ahead.
template <int Vectors>
class Sweep {
  struct Open;

  // The open events of one type and side.
  struct Stack {
    Open* top;
    double inside;  // the shifts of the runs that have closed since the top one came
  };

  // An event that may yet open a run.
  struct Open {
    Doubles distance[Vectors];  // before it
    Stack below;
    double time;
  };

  struct TypeState {
    Doubles distance[Vectors];
    Stack of_side[2];
  };

 public:
  static constexpr i64 kCosts = Vectors * kDoubleLanes;

  TPP_INLINE static i64 scratch_bytes(const OtdArgs& args) {
    return args.types * sizeof(TypeState) + max_open(args) * sizeof(Open) +
           (args.types + 1) * sizeof(TypeState*);
  }

  // `scratch` is aligned for Doubles.
  TPP_INLINE Sweep(const OtdArgs& args, char* scratch)
      : args_(args),
        types_(reinterpret_cast<TypeState*>(scratch)),
        bottom_(reinterpret_cast<Open*>(types_ + args.types)),
        seen_(reinterpret_cast<TypeState**>(bottom_ + max_open(args))) {
    // The bottom of every stack. Its time makes a run that opens there infinitely costly.
    const Stack empty{bottom_, 0};
    *bottom_ = {{}, empty, -INFINITY};
    for (i64 k = 0; k < args.types; ++k) clear(types_[k]);
  }

  // Selects the costs [first, first + kCosts), as far as there are any.
  TPP_INLINE void use_costs(i64 first) {
    first_ = first;
    count_ = clamp(args_.costs - first, 0, kCosts);
    double costs[kCosts];
    for (i64 c = 0; c < kCosts; ++c) costs[c] = c < count_ ? args_.reach.data[first + c] / 2 : 0;
    for (int v = 0; v < Vectors; ++v) cost_[v] = load<Doubles>(costs + v * kDoubleLanes);
  }

  // Writes the distances, or NaN if the input is bad.
  // The input is checked here, since Python's checks would cost as much as the distance does.
  TPP_INLINE void solve(i64 pair) const {
    const Sequence a(args_.a, args_.row_a(pair));
    const Sequence b(args_.b, args_.row_b(pair));
    Memory memory;
    memory.spare = bottom_ + 1;
    memory.unused = bottom_ + 2;
    memory.seen_end = seen_;
    const bool valid = a.length >= 0 && b.length >= 0 && take_all(Merged(a, b), memory);

    Doubles total[Vectors] = {};
    for (TypeState** type = seen_; type < memory.seen_end; ++type) {
      for (int v = 0; v < Vectors; ++v) total[v] += (*type)->distance[v];
    }
    for (TypeState** type = seen_; type < memory.seen_end; ++type) clear(**type);
    double distances[kCosts];
    for (int v = 0; v < Vectors; ++v) {
      store(distances + v * kDoubleLanes, total[v] * (valid ? args_.move_cost : NAN));
    }
    double* out = args_.out.row(pair) + first_;
    for (i64 c = 0; c < kCosts; ++c) {
      if (c < count_) out[c] = distances[c];
    }
  }

 private:
  // Where a pair has got to in the scratch.
  struct Memory {
    Open* spare;   // where the next event goes
    Open* unused;  // and all after it
    TypeState** seen_end;
  };

  // How many `Open` there can be: one for each event, the bottom, and a spare.
  TPP_INLINE static i64 max_open(const OtdArgs& args) { return args.a.events + args.b.events + 2; }

  TPP_INLINE void clear(TypeState& type) const {
    for (int v = 0; v < Vectors; ++v) type.distance[v] = Doubles{};
    type.of_side[0] = type.of_side[1] = {bottom_, 0};
  }

  // False if a type is out of range, or the times are out of order or not finite.
  TPP_INLINE bool take_all(Merged events, Memory& memory) const {
    const u64 types = args_.types;
    Event event;
    Event next;
    double last = -kLargestDouble;
    for (bool has_next = events.next(next); has_next; last = event.time) {
      event = next;
      if (static_cast<u64>(event.type) >= types || !(event.time >= last)) return false;
      has_next = events.next(next);
      take(event, memory);
    }
    return last <= kLargestDouble;
  }

  TPP_INLINE void take(Event event, Memory& memory) const {
    TypeState& type = types_[event.type];
    Stack& same_side = type.of_side[event.side];
    Stack& other_side = type.of_side[event.side ^ 1];
    Open* const partner = other_side.top;
    Open* const open = memory.spare;
    *memory.seen_end = &type;
    memory.seen_end += same_side.top == partner;  // both stacks are empty

    const double shift = (event.time - partner->time) + other_side.inside;
    other_side = {partner->below.top, partner->below.inside + shift};
    for (int v = 0; v < Vectors; ++v) {
      const Doubles before = type.distance[v];
      const Doubles left_out = before + cost_[v];
      const Doubles matched = partner->distance[v] + shift;
      type.distance[v] = matched < left_out ? matched : left_out;
      open->distance[v] = before;
    }
    open->below.top = same_side.top;
    open->below.inside = same_side.inside;
    open->time = event.time;
    same_side = {open, 0};

    // A partner's place is used again, so that the memory in use stays small.
    const bool has_partner = partner != bottom_;
    memory.spare = has_partner ? partner : memory.unused;
    memory.unused += !has_partner;
  }

  const OtdArgs& args_;
  TypeState* const types_;
  Open* const bottom_;
  TypeState** const seen_;  // the types that the pair has
  Doubles cost_[Vectors];   // of leaving an event out, as a shift
  i64 first_;
  i64 count_;
};

}  // namespace tpp::TPP_TARGET
