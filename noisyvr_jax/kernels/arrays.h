// NumPy's arrays, checked before a kernel sees them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>

#include "rows.h"

namespace nb = nanobind;
using namespace nb::literals;

namespace NOISYVR_WIDTH {

template <class T> using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using Narrowest = std::conditional_t<sizeof(T) == 4, Floats, Doubles>;
template <class T> using Maybe = std::optional<T>;

void require(bool holds, const char *message) {
  if (!holds) throw std::invalid_argument(message);
}

template <class Array> auto *sized(const Array &array, int64_t size) {
  require(int64_t(array.size()) == size, "An array has the wrong size for these rows.");
  return array.data();
}

template <class Array> auto *sized(const Maybe<Array> &array, int64_t size) {
  return array ? sized(*array, size) : nullptr;
}

// `Rows` that keep their arrays alive.
template <class T> struct HeldRows : Rows<T> {
  In<T> held_values;
  Maybe<In<int32_t>> held_starts, held_columns;
  std::vector<T> repeated;

  HeldRows(Team &team, int64_t count, int64_t width, In<T> values, Maybe<In<int32_t>> starts,
           Maybe<In<int32_t>> columns)
      : Rows<T>{count,   width,         width, sized(starts, count + 1),
                nullptr, values.data(), false, &team},
        held_values(values),
        held_starts(starts),
        held_columns(columns) {
    require(count >= 0 && width > 0 && bool(starts) == bool(columns), "The rows are malformed.");
    if (!starts) {
      sized(values, count * width);
      return;
    }
    const int32_t *start = this->starts, *column = this->columns = columns->data();
    int64_t shortest = 0, longest = 0, entries = start[count];
    for (int64_t i = 0; i < count; i++) {
      int64_t length = int64_t(start[i + 1]) - start[i];
      shortest = std::min(shortest, length), longest = std::max(longest, length);
    }
    require(start[0] == 0 && shortest == 0 && entries <= int64_t(columns->size()),
            "The rows are not valid CSR.");
    uint32_t largest = 0;
    for (int64_t e = 0; e < entries; e++) largest = std::max(largest, uint32_t(column[e]));
    require(largest < width, "The rows have column indices outside their columns.");
    this->longest = longest, this->repeats_values = values.ndim() == 0;
    if (this->repeats_values)
      repeated.assign(longest + kLanes<Floats>, *values.data()), this->values = repeated.data();
    else require(entries <= int64_t(values.size()), "The rows are not valid CSR.");
  }
};

}  // namespace NOISYVR_WIDTH
