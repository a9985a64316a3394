// A view of dense or CSR rows, and the loops that share them among threads.
#pragma once

#include <algorithm>

#include "simd.h"
#include "team.h"

namespace NOISYVR_WIDTH {

// Four sums that belong to one column, so that an entry adds to them all at once.
struct Quad {
  double sums[4];

  double &operator[](int k) { return sums[k]; }
  void operator+=(Quad terms) {
#pragma omp simd
    for (int k = 0; k < 4; k++) sums[k] += terms[k];
  }
};

// x or x²; |x| for the power −1; and for the power 0, whether x is not zero.
template <int power> double raised(double x) {
  return power == -1 ? std::abs(x) : power == 0 ? x != 0 : power == 2 ? x * x : x;
}

template <class T> struct Row {
  int64_t length;
  const int32_t *columns;  // Null in a dense row.
  const T *x;

  int64_t column(int64_t e) const { return columns ? columns[e] : e; }

  // Σ_j raised(x_j)·v_j.
  template <int power = 1> double dot(const double *v) const {
    double total = 0;
    if (columns) {
      for (int64_t e = 0; e < length; e++) total += raised<power>(x[e]) * v[columns[e]];
      return total;
    }
#pragma omp simd reduction(+ : total)
    for (int64_t j = 0; j < length; j++) total += raised<power>(x[j]) * v[j];
    return total;
  }

  // Calls `visit(column, x)` on each entry.
  template <class Visit> void each(Visit visit) const {
    if (columns) {
      for (int64_t e = 0; e < length; e++) visit(columns[e], double(x[e]));
    } else {
      for (int64_t j = 0; j < length; j++) visit(j, double(x[j]));
    }
  }
};

template <class T> struct Rows {
  int64_t count, width, longest;
  const int32_t *starts, *columns;  // Null for dense rows.
  const T *values;
  bool repeats_values;  // Whether every row has the first row's values, as one-hot rows do.
  Team *team;

  int64_t start(int64_t i) const { return starts ? starts[i] : i * width; }

  Row<T> operator[](int64_t i) const {
    int64_t first = start(i);
    return {start(i + 1) - first, starts ? columns + first : nullptr,
            repeats_values ? values : values + first};
  }

  // Calls `visit(first, stop)` on spans of rows. `cost` is an entry's, where a product's is 1.
  template <class Visit> void map(double cost, Visit visit) const {
    int chunks = chunk_count(cost, 0);
    team->run(chunks, [&](int k, int) { visit(edge(k, chunks), edge(k + 1, chunks)); });
  }

  // Sets `total` to the sum of what `visit(first, stop, thread, sums)` adds to `size` zeros. The
  // spans and the order of their sums depend on the data alone, and so does the rounding.
  template <class Visit> void reduce(double cost, double *total, int64_t size, Visit visit) const {
    int chunks = chunk_count(cost, size);
    std::vector<std::unique_ptr<double[]>> parts(chunks > 1 ? std::min(chunks, team->size()) : 0);
    for (auto &part : parts) part.reset(new double[size]);
    std::atomic<int> added{0};
    team->run(chunks, [&](int k, int thread) {
      double *sums = k ? parts[thread].get() : total;
      std::fill_n(sums, size, 0.0);
      visit(edge(k, chunks), edge(k + 1, chunks), thread, sums);
      while (added != k) std::this_thread::yield();
      if (k)
        for (int64_t j = 0; j < size; j++) total[j] += sums[j];
      added++;
    });
  }

 private:
  static constexpr int64_t kRowCost = 8;  // A row costs about as much as so many entries.

  int64_t work_before(int64_t i) const { return start(i) + kRowCost * i; }

  // Each chunk has work enough to repay its `size` sums, and the handing over to a thread.
  int chunk_count(double cost, int64_t size) const {
    double affordable = cost * work_before(count) / std::max<int64_t>(12 * size, 1 << 15);
    int chunks = 1;
    while (2 * chunks <= affordable && chunks < 64) chunks *= 2;
    return chunks;
  }

  // The first row of a chunk.
  int64_t edge(int chunk, int chunks) const {
    int64_t low = 0, high = count, work = work_before(count) * chunk / chunks;
    while (low < high) {
      int64_t middle = (low + high) / 2;
      if (work_before(middle) < work) low = middle + 1;
      else high = middle;
    }
    return low;
  }
};

}  // namespace NOISYVR_WIDTH
