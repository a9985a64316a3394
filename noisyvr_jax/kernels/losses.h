// The logistic loss and the log links, a row in each lane, and their pass without noise.
#pragma once

#include "pass.h"
#include "products.h"

namespace NOISYVR_WIDTH {

// φ, φ′ and φ″, and the derivative of E φ by the score's variance.
struct Terms {
  Doubles value, slope, curvature, by_variance;
};

struct Logistic {
  Terms operator()(Doubles z, Doubles label) const {
    Doubles margin = label * z, wrong = margin < 0 ? -margin : Doubles{};
    Doubles small = exponential(margin < 0 ? margin : -margin).exp, large = 1 / (1 + small);
    return {wrong + log1p(small), -label * (margin < 0 ? large : small * large),
            small * large * large, Doubles{}};
  }

  // s·φ(z/s) with s² = 1 + π·variance/8, which is about the expectation under normal noise.
  Terms smoothed(Doubles z, Doubles variance, Doubles label) const {
    Doubles s = root(1 + kPi / 8 * variance), shrink = 1 / s;
    Terms at = (*this)(z * shrink, label);
    return {s * at.value, at.slope, at.curvature * shrink,
            (at.value - at.slope * z * shrink) * shrink * (kPi / 16)};
  }
};

// Half the Tweedie deviance, with φ′ = exp(a·z) − y·exp(b·z). See "Log links" in the derivations.
struct LogLink {
  double a, b;

  explicit LogLink(double power) : a(2 - power), b(1 - power) {}

  // Under noise, E exp(a·ẑ) = exp(a·up) and E exp(b·ẑ) = exp(b·down). Sets the two terms of φ′.
  Doubles value(Doubles up, Doubles down, Doubles y, Doubles &rising, Doubles &falling) const {
    auto is_zero = y == 0;
    y = is_zero ? splat<Doubles>(1) : y;
    Doubles log_y = log(y), size = a == 1 ? y : exponential(a * log_y).exp;
    Doubles excess = growth(a, up - log_y, rising) - growth(b, down - log_y, falling);
    rising *= size, falling = is_zero ? Doubles{} : -size * falling;
    return is_zero ? rising / a : size * excess;
  }

  Terms operator()(Doubles z, Doubles y) const {
    Doubles rising, falling, loss = value(z, z, y, rising, falling);
    return {loss, rising + falling, a * rising + b * falling, Doubles{}};
  }

 private:
  // (exp(t·z) − 1)/t, and in `exp` the exponential.
  static Doubles growth(double t, Doubles z, Doubles &exp) {
    if (t == 0) return exp = splat<Doubles>(1), z;
    auto found = exponential(t * z);
    return exp = found.exp, found.expm1 * (1 / t);
  }
};

// A pass that needs only each score's mean, and for a `power` of 1 or 2 its variance, which is
// Σ x^power·spreads. The last of a column's sums is then Σ 2·x^power·∂φ/∂variance.
template <int power, class T, class Loss>
void pass_by_moments(const Rows<T> &rows, const Pass &pass, Loss loss, const double *spreads) {
  constexpr int kTile = 32, kStep = kLanes<Doubles>;
  auto add = [&](int64_t first, int64_t stop, int, double *sums) {
    CompensatedSum totals;
    Moments columns(rows, sums);
    for (; first < stop; first += kTile) {
      int count = std::min<int64_t>(kTile, stop - first);
      double z[kTile] = {}, variance[kTile] = {}, y[kTile] = {}, weight[kTile] = {};
      for (int k = 0; k < count; k++) {
        if ((weight[k] = pass.weight(first + k)) == 0) continue;
        z[k] = rows[first + k].dot(pass.coef) + pass.shift(first + k),
        y[k] = pass.targets[first + k];
        if constexpr (power > 0) variance[k] = rows[first + k].template dot<power>(spreads);
      }
      double value[kTile], slope[kTile], h[kTile], pull[kTile];
      for (int k = 0; k < count; k += kStep) {
        Terms terms;
        if constexpr (power == 0) terms = loss(load<Doubles>(z + k), load<Doubles>(y + k));
        else
          terms = loss.smoothed(load<Doubles>(z + k), load<Doubles>(variance + k),
                                load<Doubles>(y + k));
        Doubles w = load<Doubles>(weight + k);
        store(w * terms.value, value + k), store(w * terms.slope, slope + k);
        store(w * terms.curvature, h + k), store(2 * w * terms.by_variance, pull + k);
      }
      for (int k = 0; k < count; k++) {
        pass.curvatures[first + k] = weight[k] == 0 ? 0 : h[k];
        if (weight[k] == 0) continue;
        columns.add<power>(rows[first + k], slope[k], h[k], pull[k]);
        totals.add(Quad{slope[k], h[k], value[k], 0});
      }
    }
    ((Quad *)sums)[rows.width] = totals.total;
  };
  rows.reduce(4, pass.sums, 4 * (rows.width + 1), add);
}

}  // namespace NOISYVR_WIDTH
