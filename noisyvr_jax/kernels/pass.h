// What the passes of a loss with one output take and give.
#pragma once

#include "rows.h"

namespace NOISYVR_WIDTH {

struct Pass {
  const double *coef, *targets;
  const double *weights, *offsets;  // Null for ones, and for zeros.
  double intercept;
  double share;          // That of a row whose weight is 1.
  const double *levels;  // The noise's, one for all columns if `level_stride` is 0.
  int64_t level_stride;

  // Set to each row's h = weight·E φ″.
  double *curvatures;
  // Set to a `Quad` for each column. With u = E[φ″·x̂]/E φ″, those are the gradient, Σ h·u, Σ h·u²
  // and what the noise adds to the Hessian's diagonal. A last one has Σ slope, Σ h and the mean
  // loss.
  double *sums;

  double weight(int64_t i) const { return weights ? share * weights[i] : share; }
  double shift(int64_t i) const { return offsets ? intercept + offsets[i] : intercept; }
  double level(int64_t column) const { return levels[column * level_stride]; }
};

// Kahan's sum. A line search compares losses that differ in their last digits.
struct CompensatedSum {
  Quad total = {}, lost = {};

  void add(Quad terms) {
    for (int k = 0; k < 4; k++) {
      double term = terms[k] + lost[k], next = total[k] + term;
      lost[k] = term - (next - total[k]), total[k] = next;
    }
  }
};

// The noises under which x̂ = jump·N, for a random count N. A level of zero is no noise.
struct Dropout {
  static constexpr bool kIsCoin = true;
  static double jump(double x, double p) { return x / (1 - p); }
  static double mean_count(double, double p) { return 1 - p; }
  static double count_variance(double mean) { return mean * (1 - mean); }
  // E[φ″·x̂²]/E φ″ − u².
  static double spread(double u, double jump) { return u * (jump - u); }
};

struct Poisson {
  static constexpr bool kIsCoin = false;
  static double jump(double, double scale) { return scale; }
  static double mean_count(double x, double scale) { return x / scale; }
  static double count_variance(double mean) { return mean; }
  // As if φ″ left N a Poisson count, which it does under the Poisson and gamma losses.
  static double spread(double u, double jump) { return u * jump; }
};

}  // namespace NOISYVR_WIDTH
