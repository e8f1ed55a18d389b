// One worker's gradient of a table.
#pragma once

#include <vector>

#include "lag_table/attention_args.h"
#include "lag_table/pieces.h"

namespace tpp::TPP_TARGET {

// Calls visit(offset of the type's pieces) for each kernel and head.
template <class Visit>
void each_offset(const TableArgs& args, i32 type, Visit visit) {
  for (i64 n = 0; n < args.kernels * args.heads; ++n) {
    visit(n * args.head_size() + type * args.type_size());
  }
}

// The gradient of the table. A type's part is set up when it is first used, since a small batch
// has few of many types.
class TableSums {
 public:
  explicit TableSums(const TableArgs& args)
      : args_(args),
        is_used_(args.grad_table ? args.types : 0),
        sums_(args.grad_table ? args.kernels * args.kernel_size() * kCopies : 0) {}

  // Null in the forward pass.
  float* at(i64 offset) const { return args_.grad_table ? &sums_[offset * kCopies] : nullptr; }

  // `kernel` counts the kernels of all heads.
  Pieces pieces(i64 kernel) const {
    const i64 offset = kernel * args_.head_size();
    return {args_.table + offset, at(offset)};
  }

  void use(i32 type) {
    if (!args_.grad_table || is_used_[type]) return;
    is_used_[type] = true;
    used_types_.push_back(type);
    clear(type);
  }

  // Long float32 sums drift, so they move to a second level before they grow long.
  void count_pairs(i64 pairs) {
    pending_pairs_ += pairs;
    if (pending_pairs_ < 256 * args_.type_size() * static_cast<i64>(used_types_.size())) return;
    totals_.resize(args_.kernels * args_.kernel_size());
    for (const i32 type : used_types_) {
      add_sums_to(totals_.data(), type);
      clear(type);
    }
    pending_pairs_ = 0;
  }

  void add_total(i32 type) const {
    if (!is_used_[type]) return;
    add_sums_to(args_.grad_table, type);
    if (totals_.empty()) return;
    each_offset(args_, type, [&](i64 offset) {
      for (i64 n = offset; n < offset + args_.type_size(); ++n) args_.grad_table[n] += totals_[n];
    });
  }

 private:
  void clear(i32 type) const {
    each_offset(args_, type,
                [&](i64 offset) { std::fill_n(at(offset), args_.type_size() * kCopies, 0.0f); });
  }

  void add_sums_to(float* totals, i32 type) const {
    const float* sums = sums_.get();
    each_offset(args_, type, [&](i64 offset) {
      for (i64 n = offset, end = offset + args_.type_size(); n < end; n += 4) {
        Quad total = load<Quad>(totals + n);
        for (int copy = 0; copy < kCopies; ++copy) {
          total += load<Quad>(sums + n * kCopies + copy * 4);
        }
        store(totals + n, total);
      }
    });
  }

  const TableArgs& args_;
  std::vector<char> is_used_;
  std::vector<i32> used_types_;
  Buffer<float> sums_;
  std::vector<float> totals_;
  i64 pending_pairs_ = 0;
};

}  // namespace tpp::TPP_TARGET
