// One worker's gradients for the keys of one sequence, in rows of whole vectors.
#pragma once

#include "attention/tiles.h"

namespace tpp::TPP_TARGET {

// The worker that opens a sequence overwrites its gradients, padding included, and sums in the
// tensors themselves if their rows are whole vectors. Any other worker has sums of its own, touches
// only the keys that its queries see, and adds to the tensors at the end.
// `extra` is the policy's gradient for each key, [B, keys, extra_width], or null.
class KeySums {
 public:
  KeySums(const AttentionArgs& args, i64 extra_width, View<float> extra)
      : k_(args.grad_k, args.key_heads, args.keys, args.dim),
        v_(args.grad_v, args.key_heads, args.keys, args.value_dim),
        extra_(with_one_head(extra), extra ? 1 : 0, args.keys, extra_width) {}

  Strided<float> k(i64 head, i64 key) const { return k_.rows_from(head, key); }
  Strided<float> v(i64 head, i64 key) const { return v_.rows_from(head, key); }
  Strided<float> extra(i64 key) const { return extra_.rows_from(0, key); }

  void restart(i64 sequence, bool opens_sequence) {
    for (Part* part : {&k_, &v_, &extra_}) part->restart(sequence, opens_sequence);
    used_ = {0, 0};
  }

  // Widens the range in use to hold these keys. The sums of new keys start at 0.
  void cover(Range keys) {
    if (!keys.size()) return;
    if (!used_.size()) used_ = {keys.first, keys.first};
    for (const Part* part : {&k_, &v_, &extra_}) {
      part->clear({keys.first, used_.first});
      part->clear({used_.end, keys.end});
    }
    used_ = {std::min(keys.first, used_.first), std::max(keys.end, used_.end)};
  }

  void write() const {
    for (const Part* part : {&k_, &v_, &extra_}) part->write(used_);
  }

 private:
  static View<float> with_one_head(View<float> tensor) {
    return {tensor.data, {tensor.stride[0], 0, tensor.stride[1]}};
  }

  // The sums for one tensor [B, heads, keys, dim].
  class Part {
   public:
    Part(View<float> tensor, i64 heads, i64 keys, i64 dim)
        : tensor_(tensor), heads_(heads), keys_(keys), dim_(dim) {}

    void restart(i64 sequence, bool opens_sequence) {
      sequence_ = sequence;
      opens_sequence_ = opens_sequence;
      in_place_ = opens_sequence && padded(dim_) == dim_;
      if (!in_place_ && !scratch_.get()) scratch_ = Buffer<float>(heads_ * keys_ * padded(dim_));
    }

    Strided<float> rows_from(i64 head, i64 key) const {
      if (!heads_) return {nullptr, 0};
      if (in_place_) return {tensor_.row(sequence_, head, key), tensor_.stride[2]};
      return {&scratch_[(head * keys_ + key) * padded(dim_)], padded(dim_)};
    }

    void clear(Range keys) const {
      for (i64 head = 0; keys.size() > 0 && head < heads_; ++head) {
        clear_rows(rows_from(head, keys.first), keys.size(), padded(dim_));
      }
    }

    void write(Range used) const {
      for (i64 head = 0; head < heads_; ++head) {
        const Strided<float> to{tensor_.row(sequence_, head), tensor_.stride[2]};
        if (opens_sequence_) {
          overwrite(to, rows_from(head, 0), used);
        } else {
          add(to, rows_from(head, 0), used);
        }
      }
    }

   private:
    void overwrite(Strided<float> to, Strided<float> sums, Range used) const {
      clear_rows(to, used.first, dim_);
      clear_rows({to.row(used.end), to.stride}, keys_ - used.end, dim_);
      if (in_place_) return;
      for (i64 j = used.first; j < used.end; ++j) copy_row(to.row(j), sums.row(j), dim_);
    }

    void add(Strided<float> to, Strided<float> sums, Range used) const {
      for (i64 j = used.first; j < used.end; ++j) {
        for (i64 d = 0; d < dim_; ++d) to.row(j)[d] += sums.row(j)[d];
      }
    }

    static void clear_rows(Strided<float> rows, i64 count, i64 width) {
      if (rows.stride == width) {
        std::fill_n(rows.data, count * width, 0.0f);
        return;
      }
      for (i64 j = 0; j < count; ++j) std::fill_n(rows.row(j), width, 0.0f);
    }

    View<float> tensor_;
    i64 heads_;
    i64 keys_;
    i64 dim_;
    Buffer<float> scratch_;
    i64 sequence_ = 0;
    bool opens_sequence_ = false;
    bool in_place_ = false;
  };

  Part k_;
  Part v_;
  Part extra_;
  Range used_{0, 0};
};

}  // namespace tpp::TPP_TARGET
