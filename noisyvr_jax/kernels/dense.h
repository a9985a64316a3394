// Dense rows times a few vectors, in the precision of V. BLAS spends most of such a product on
// repacking the rows, and needs a copy of them for float64.
#pragma once

#include "rows.h"

namespace NOISYVR_WIDTH {

// A tile of sums, two by so many outputs, stays in registers.
constexpr int kTileOutputs = 5;

// A vector of entries, of which only `count` may be left in the row. Zeros follow those.
template <int power, class V, class T> V entries(const T *x, int64_t count = kLanes<V>) {
  T padded[kLanes<V>] = {};
  if (count < kLanes<V>) std::copy_n(x, count, padded), x = padded;
  V v = load<V>(x);
  if (power == 0) return v != 0 ? splat<V>(1) : V{};
  return power == -1 ? magnitude(v) : power == 2 ? v * v : v;
}

// X·v.
template <int power, class V, class T>
void dense_times(const Rows<T> &rows, const double *v, int64_t outputs, double *out) {
  const int64_t width = rows.width, length = (width - 1) / kLanes<V> + 1;
  std::vector<V> packed(length * (outputs + kTileOutputs));
  auto line = [&](int64_t k, int64_t p) {
    return &packed[(k / kTileOutputs * length + p) * kTileOutputs];
  };
  for (int64_t j = 0; j < width; j++)
    for (int64_t k = 0; k < outputs; k++)
      line(k, j / kLanes<V>)[k % kTileOutputs][j % kLanes<V>] = v[j * outputs + k];
  rows.map(1, [&](int64_t first, int64_t stop) {
    for (int64_t i = first; i < stop; i += 2) {
      const int64_t ids[2] = {i, std::min(i + 1, stop - 1)};
      for (int64_t output = 0; output < outputs; output += kTileOutputs) {
        V sums[2][kTileOutputs] = {};
        const V *factors = line(output, 0);
        auto add = [&](int64_t p, int64_t count) __attribute__((always_inline)) {
          V x[2] = {entries<power, V>(rows.values + ids[0] * width + p * kLanes<V>, count),
                    entries<power, V>(rows.values + ids[1] * width + p * kLanes<V>, count)};
          for (int k = 0; k < kTileOutputs; k++)
            for (int r = 0; r < 2; r++) sums[r][k] += x[r] * factors[p * kTileOutputs + k];
        };
        for (int64_t p = 0; p < width / kLanes<V>; p++) add(p, kLanes<V>);
        if (width % kLanes<V>) add(length - 1, width % kLanes<V>);
#pragma GCC unroll 2
        for (int r = 0; r < 2; r++)
#pragma GCC unroll 5
          for (int k = 0; k < kTileOutputs; k++)
            if (output + k < outputs) out[ids[r] * outputs + output + k] = sum(sums[r][k]);
      }
    }
  });
}

// aᵀ·X, with the outputs first. Blocks of rows are added up in float64.
template <int power, class V, class T>
void dense_column_sums(const Rows<T> &rows, const double *a, int64_t outputs, double *out) {
  constexpr int64_t kBlock = 32;
  const int64_t width = rows.width;
  rows.reduce(1, out, outputs * width, [&](int64_t first, int64_t stop, int, double *totals) {
    for (; first < stop; first += kBlock) {
      const int64_t count = std::min(kBlock, stop - first);
      for (int64_t output = 0; output < outputs; output += kTileOutputs) {
        const int own = std::min<int64_t>(kTileOutputs, outputs - output);
        Scalar<V> factors[kBlock][kTileOutputs] = {};
        for (int64_t i = 0; i < count; i++)
          std::copy_n(a + (first + i) * outputs + output, own, factors[i]);
        for (int64_t j = 0; j < width; j += 2 * kLanes<V>) {
          V sums[kTileOutputs][2] = {};
          auto add = [&](int64_t left) __attribute__((always_inline)) {
            const T *x = rows.values + first * width + j;
            for (int64_t i = 0; i < count; i++, x += width) {
              V low = entries<power, V>(x, left);
              V high = left > kLanes<V> ? entries<power, V>(x + kLanes<V>, left - kLanes<V>) : V{};
              for (int k = 0; k < kTileOutputs; k++)
                sums[k][0] += low * factors[i][k], sums[k][1] += high * factors[i][k];
            }
          };
          if (j + 2 * kLanes<V> <= width) add(2 * kLanes<V>);
          else add(width - j);
          Scalar<V> found[kTileOutputs][2 * kLanes<V>];
          for (int k = 0; k < kTileOutputs; k++)
            store(sums[k][0], found[k]), store(sums[k][1], found[k] + kLanes<V>);
          for (int k = 0; k < own; k++)
            for (int64_t e = 0; e < std::min<int64_t>(2 * kLanes<V>, width - j); e++)
              totals[(output + k) * width + j + e] += found[k][e];
        }
      }
    }
  });
}

// For each column, Σ_i weights_i·(x − centre)^power, for the powers 2 and then 4.
template <class T>
void centred_moments(const Rows<T> &rows, const double *centre, const double *weights,
                     double *out) {
  const int64_t width = rows.width;
  rows.reduce(1, out, 2 * width, [=](int64_t first, int64_t stop, int, double *sums) {
    for (int64_t i = first; i < stop; i++) {
      const T *x = rows[i].x;
#pragma omp simd
      for (int64_t j = 0; j < width; j++) {
        double square = raised<2>(x[j] - centre[j]), term = weights[i] * square;
        sums[j] += term, sums[width + j] += term * square;
      }
    }
  });
}

// For each row, Σ_j scales_j·(x − centre)².
template <class T>
void centred_squares(const Rows<T> &rows, const double *centre, const double *scales, double *out) {
  rows.map(1, [=, width = rows.width](int64_t first, int64_t stop) {
    for (int64_t i = first; i < stop; i++) {
      const T *x = rows[i].x;
      double total = 0;
#pragma omp simd reduction(+ : total)
      for (int64_t j = 0; j < width; j++) total += scales[j] * raised<2>(x[j] - centre[j]);
      out[i] = total;
    }
  });
}

}  // namespace NOISYVR_WIDTH
