// Products of the rows with vectors, in float64 whatever the rows' type.
#pragma once

#include "rows.h"

namespace NOISYVR_WIDTH {

// to += factor·from. The compiler's own loop takes twice as long on the few outputs of an entry.
inline void add_scaled(double factor, const double *from, int64_t size, double *to) {
  using Four = Vector<double, 4>;
  int64_t k = 0;
  for (; k + 4 <= size; k += 4) store(load<Four>(to + k) + factor * load<Four>(from + k), to + k);
  for (; k < size; k++) to[k] += factor * from[k];
}

// X·v, for `outputs` vectors side by side, with the entries raised to a power.
template <int power, class T>
void times(const Rows<T> &rows, const double *v, int64_t outputs, double *out) {
  rows.map(outputs, [=](int64_t first, int64_t stop) {
    for (int64_t i = first; i < stop; i++) {
      if (outputs == 1) {
        out[i] = rows[i].template dot<power>(v);
        continue;
      }
      double *__restrict scores = out + i * outputs;
      std::fill_n(scores, outputs, 0.0);
      rows[i].each([&](int64_t j, double x) {
        add_scaled(raised<power>(x), v + j * outputs, outputs, scores);
      });
    }
  });
}

// Xᵀ·a, likewise.
template <int power, class T>
void column_sums(const Rows<T> &rows, const double *a, int64_t outputs, double *out) {
  auto add = [=](int64_t first, int64_t stop, int, double *__restrict sums) {
    for (int64_t i = first; i < stop; i++) {
      const double *own = a + i * outputs;
      if (outputs == 1) {
        rows[i].each(
            [&, factor = *own](int64_t j, double x) { sums[j] += raised<power>(x) * factor; });
        continue;
      }
      rows[i].each([&](int64_t j, double x) {
        add_scaled(raised<power>(x), own, outputs, sums + j * outputs);
      });
    }
  };
  rows.reduce(outputs, out, rows.width * outputs, add);
}

// Adds each row's (slope·x, h·x, h·x², pull·raised(x)) to the sums of its columns. Dense rows add
// to four long arrays instead, which is twice as fast, and those are added at the end.
class Moments {
 public:
  template <class T>
  Moments(const Rows<T> &rows, double *sums)
      : sums_((Quad *)sums), width_(rows.starts ? 0 : rows.width), planes_(4 * width_) {}

  ~Moments() {
    for (int64_t j = 0; j < width_; j++)
      for (int k = 0; k < 4; k++) sums_[j][k] += planes_[k * width_ + j];
  }

  template <int power, class T> void add(Row<T> row, double slope, double h, double pull) {
    if (row.columns) {
      Quad plain = {slope, h, 0, power == 2 ? 0 : pull}, squared = {0, 0, h, power == 2 ? pull : 0};
      row.each([&, sums = sums_](int64_t j, double x) {
#pragma omp simd
        for (int k = 0; k < 4; k++) sums[j][k] += x * (plain[k] + x * squared[k]);
      });
      return;
    }
    double *planes = planes_.data();
    const int64_t width = width_;
#pragma omp simd
    for (int64_t j = 0; j < width; j++) {
      double x = row.x[j];
      planes[j] += slope * x, planes[width + j] += h * x, planes[2 * width + j] += h * x * x;
      if constexpr (power > 0) planes[3 * width + j] += pull * raised<power>(x);
    }
  }

 private:
  Quad *sums_;
  int64_t width_;
  std::vector<double> planes_;
};

// For each column, Σ slope·x, Σ h·x and Σ h·x², and a zero.
template <class T>
void moments(const Rows<T> &rows, const double *slopes, const double *h, double *out) {
  rows.reduce(2, out, 4 * rows.width, [=](int64_t first, int64_t stop, int, double *sums) {
    Moments columns(rows, sums);
    for (int64_t i = first; i < stop; i++) columns.add<0>(rows[i], slopes[i], h[i], 0);
  });
}

// Aᵀ·diag(h)·A·v, where A is X and then a column of ones. It reads each row once.
template <class T>
void hessian_product(const Rows<T> &rows, const double *h, const double *v, double *out) {
  auto add = [=](int64_t first, int64_t stop, int, double *__restrict sums) {
    double total = 0;
    for (int64_t i = first; i < stop; i++) {
      if (h[i] == 0) continue;
      Row<T> row = rows[i];
      double change = h[i] * (row.dot(v) + v[rows.width]);
      row.each([&](int64_t j, double x) { sums[j] += change * x; });
      total += change;
    }
    sums[rows.width] = total;
  };
  rows.reduce(2, out, rows.width + 1, add);
}

// One triangle of Aᵀ·diag(h)·A, for sparse rows. A row costs the square of its length.
template <class T> void gram(const Rows<T> &rows, const double *h, double *out) {
  int64_t size = rows.width + 1;
  rows.reduce(4, out, size * size, [=](int64_t first, int64_t stop, int, double *sums) {
    for (int64_t i = first; i < stop; i++) {
      if (h[i] == 0) continue;
      Row<T> row = rows[i];
      for (int64_t e = 0; e < row.length; e++) {
        double factor = h[i] * row.x[e], *line = sums + row.columns[e] * size;
        for (int64_t other = e; other < row.length; other++)
          line[row.columns[other]] += factor * row.x[other];
        line[rows.width] += factor;
      }
      sums[size * size - 1] += h[i];
    }
  });
}

// Overwrites a symmetric matrix's lower triangle with its Cholesky factor, or with some NaN.
inline void cholesky(double *a, int64_t size) {
  for (int64_t j = 0; j < size; j++) {
    Row<double> pivot = {j, nullptr, a + j * size};
    double inverse = 0;
    for (int64_t i = j; i < size; i++) {
      double rest = a[i * size + j] - pivot.dot(a + i * size);
      if (i == j) inverse = 1 / std::sqrt(rest);
      a[i * size + j] = rest * inverse;
    }
  }
}

// Copies sparse rows with each column's new number. Those whose number is negative are left out.
template <class T>
void select(const Rows<T> &rows, const int32_t *numbers, int32_t *starts, int32_t *columns,
            T *values) {
  int32_t kept = starts[0] = 0;
  for (int64_t i = 0; i < rows.count; starts[++i] = kept) {
    Row<T> row = rows[i];
    for (int64_t e = 0; e < row.length; e++) {
      int32_t number = numbers[row.columns[e]];
      columns[kept] = number, values[kept] = row.x[e];  // The next entry may overwrite them.
      kept += number >= 0;
    }
  }
}

}  // namespace NOISYVR_WIDTH
