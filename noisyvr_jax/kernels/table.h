// A few numbers for each column and output, laid out so that a step reads them as vectors.
#pragma once

#include <array>
#include <new>
#include <utility>
#include <vector>

#include "simd.h"

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __AVX2__
#include <immintrin.h>
#endif

// A step is made of small functions. GCC would also delete a call to one that only prefetches.
// With the sanitizers' checks inlined everywhere, a build would take still longer.
#ifdef __SANITIZE_ADDRESS__
#define NOISYVR_INLINE
#else
#define NOISYVR_INLINE __attribute__((always_inline))
#endif

namespace NOISYVR_WIDTH {

// Asks for huge pages, as NumPy does. With small ones, most reads would miss the page table's
// cache.
template <class T> struct HugePages {
  using value_type = T;
  static constexpr size_t kPage = 1 << 21;

  HugePages() = default;
  template <class U> HugePages(const HugePages<U> &) {}
  bool operator==(const HugePages &) const { return true; }
  bool operator!=(const HugePages &) const { return false; }

  T *allocate(size_t count) {
    void *memory = ::operator new(count * sizeof(T), alignment(count));
#ifdef __linux__
    if (count * sizeof(T) >= kPage) madvise(memory, count * sizeof(T), MADV_HUGEPAGE);
#endif
    return static_cast<T *>(memory);
  }
  void deallocate(T *memory, size_t count) { ::operator delete(memory, alignment(count)); }

 private:
  static std::align_val_t alignment(size_t count) {
    return std::align_val_t(count * sizeof(T) >= kPage ? kPage : 64);
  }
};

template <class T> using LargeVector = std::vector<T, HugePages<T>>;

// X is the type of what depends on the column, and Y of what depends on the output.
template <class X_, class Y_, bool gathers = false> struct Layout {
  using X = X_;
  using Y = Y_;
  using V = decltype(X{} * Y{});
  using T = Scalar<V>;
  static constexpr bool kGathers = gathers, kIsDense = kLanes<X> > 1 && !gathers;
};

// A vector has neighbouring columns of a dense row.
template <class T> using AlongColumns = Layout<Vector<T>, T>;
// It has the columns of a sparse row's entries, wherever those lie. There is one output.
using AlongEntries = Layout<Floats, float, true>;
// It has some outputs of one column. Wider ones would be mostly padding.
template <class T>
using AlongOutputs = Layout<T, Vector<T, std::min(kVectorBytes, 32) / sizeof(T)>>;
template <class T> using OneByOne = Layout<T, T>;

// Where a vector's columns are: from a number on, or at the numbers in a list.
inline int64_t column_at(int64_t first, int lane) { return first + lane; }
inline int64_t column_at(const uint32_t *list, int lane) { return list[lane]; }

// In every four lanes, a0 b0 a1 b1; or with `high`, a2 b2 a3 b3.
template <bool high, size_t... k>
Floats interleaved(Floats a, Floats b, std::index_sequence<k...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b,
                                 (k / 4 * 4 + k % 4 / 2 + 2 * high + k % 2 * sizeof...(k))...);
#else
  return __builtin_shuffle(
      a, b, Bits<Floats>{(k / 4 * 4 + k % 4 / 2 + 2 * high + k % 2 * sizeof...(k))...});
#endif
}

// Transposes the 4 × 4 matrix that the vectors have in every four lanes.
NOISYVR_INLINE inline std::array<Floats, 4> transposed(std::array<Floats, 4> v) {
  constexpr auto kAll = std::make_index_sequence<kLanes<Floats>>{};
  for (int turn = 0; turn < 2; turn++)
    v = {interleaved<false>(v[0], v[2], kAll), interleaved<true>(v[0], v[2], kAll),
         interleaved<false>(v[1], v[3], kAll), interleaved<true>(v[1], v[3], kAll)};
  return v;
}

// A vector from the four floats at each of `place(0)`, `place(1)` and so on.
template <class Place> NOISYVR_INLINE inline Floats load_fours(Place place) {
#if defined(__AVX512F__)
  __m256 low = _mm256_loadu2_m128(place(1), place(0)),
         high = _mm256_loadu2_m128(place(3), place(2));
  return _mm512_insertf32x8(_mm512_castps256_ps512(low), high, 1);
#elif defined(__AVX2__)
  return _mm256_loadu2_m128(place(1), place(0));
#else
  return load<Floats>(place(0));
#endif
}

template <class Place> NOISYVR_INLINE inline void store_fours(Floats v, Place place) {
#pragma GCC unroll 4
  for (int k = 0; k < kLanes<Floats>; k += 4)
    store(Vector<float, 4>{v[k], v[k + 1], v[k + 2], v[k + 3]}, place(k / 4));
}

// `count` fields. A block is those of a vector's columns and outputs, and `part` says which
// outputs. Spare columns follow the real ones, for the lanes that only fill a vector.
template <class L, int count> class Table {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kColumns = kLanes<typename L::X>, kOutputs = kLanes<typename L::Y>;

 public:
  using Block = std::array<V, count>;

  Table(int64_t width, int parts) : parts_(parts) { resize(width); }

  // Only sparse rows' tables keep their numbers.
  void resize(int64_t width) {
    columns_ = width ? (width / kColumns + 1) * kColumns : 0;
    numbers_.resize(columns_ * parts_ * kOutputs * count);
  }
  int64_t columns() const { return columns_; }
  size_t bytes() const { return numbers_.size() * sizeof(T); }

  // A copy that a loop can keep in registers.
  struct View {
    T *numbers;
    int64_t columns, parts;

    // Each field of dense columns is one array. Sparse ones have all theirs side by side.
    NOISYVR_INLINE T *at(int64_t j, int part, int field) const {
      if constexpr (L::kIsDense) return numbers + (field * parts + part) * columns + j;
      else if constexpr (L::kGathers) return numbers + j * count + field;
      else return numbers + ((j * parts + part) * count + field) * kOutputs;
    }

    template <class Where> NOISYVR_INLINE Block read(Where where, int part) const {
      Block block;
#pragma GCC unroll 4
      for (int f = 0; f < count; f++)
        if constexpr (L::kGathers)
          block[f] = load_fours(
              [&](int k) NOISYVR_INLINE { return at(column_at(where, 4 * k + f), 0, 0); });
        else block[f] = load<V>(at(where, part, f));
      if constexpr (L::kGathers) return transposed(block);
      else return block;
    }

    // The fields from `changed` on must be as they were read.
    template <int changed = count, class Where>
    NOISYVR_INLINE void write(Where where, int part, Block block) const {
      if constexpr (L::kGathers) block = transposed(block);
#pragma GCC unroll 4
      for (int f = 0; f < (L::kGathers ? count : changed); f++)
        if constexpr (L::kGathers)
          store_fours(block[f],
                      [&](int k) NOISYVR_INLINE { return at(column_at(where, 4 * k + f), 0, 0); });
        else store(block[f], at(where, part, f));
    }

    NOISYVR_INLINE void prefetch(int64_t j, int part) const {
      for (size_t byte = 0; byte < count * kOutputs * sizeof(T); byte += 64)
        __builtin_prefetch((char *)at(j, part, 0) + byte);
    }
  };

  View view() { return {numbers_.data(), columns_, parts_}; }
  T &number(int64_t j, int k, int field) { return view().at(j, k / kOutputs, field)[k % kOutputs]; }

 private:
  const int64_t parts_;
  int64_t columns_ = 0;
  LargeVector<T> numbers_;
};

}  // namespace NOISYVR_WIDTH
