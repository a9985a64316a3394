// The losses' slopes at one sample. `problems/losses/` is the definition.
#pragma once

#include <algorithm>

#include "simd.h"

namespace NOISYVR_WIDTH {

// k such that E sigmoid(z + noise) ≈ sigmoid(k·z).
template <class T> T probit_scale(T variance) { return 1 / std::sqrt(1 + T(kPi / 8) * variance); }

template <class T> T sigmoid(T z) { return 1 / (1 + std::exp(-z)); }

// softmax(scale·z) over `count` scores. Both arrays have room for whole vectors.
template <class T> void softmax(const T *z, T scale, int count, T *out) {
  using V = Vector<T>;
  V tops = splat<V>(-kInfinity), total = {};
  auto scores = [&](int k) {
    return iota<V>() < T(count - k) ? scale * load<V>(z + k) : splat<V>(-kInfinity);
  };
  for (int k = 0; k < count; k += kLanes<V>) tops = at_least(scores(k), tops);
  const T top = largest(tops);
  for (int k = 0; k < count; k += kLanes<V>) {
    V size = exponential(scores(k) - top).exp;
    total += size, store(size, out + k);
  }
  T share = 1 / sum(total);
  for (int k = 0; k < count; k += kLanes<V>) store(load<V>(out + k) * share, out + k);
}

// E φ′, E φ″ and E φ‴/2 under the noise, roughly. The last is known only for the logistic loss.
template <class T> struct Smoothed {
  T slope, curvature, third = 0;
};

// A loss of one output. Margin losses see the folded score, and ignore their target. Softmax is
// only named here, as it needs all the outputs at once.
template <class T> struct Loss {
  enum Kind { kLogistic, kSmoothHinge, kSquaredHinge, kSoftmax, kSquared, kHuber, kLogLink } kind;
  T setting;  // Huber's δ, or Tweedie's power.

  bool is_of_margin() const { return kind < kSoftmax; }

  // A log link's exponentials go on as straight lines where their φ″ would pass the `ceiling`.
  T slope(T z, T y, T ceiling) const {
    switch (kind) {
      case kLogistic:
        return -sigmoid(-z);
      case kSmoothHinge:
        return -clip<T>(1 - z, 0, 1);
      case kSquaredHinge:
        return -2 * at_least<T>(1 - z, 0);
      case kHuber:
        return clip(z - y, -setting, setting);
      case kLogLink:
        return log_link(z, 0, y, ceiling).slope;
      default:
        return z - y;
    }
  }

  Smoothed<T> smoothed(T z, T variance, T y, T ceiling) const {
    switch (kind) {
      case kLogistic: {
        T k = probit_scale(variance), sigma = sigmoid(-k * z), spread = k * sigma * (1 - sigma);
        return {-sigma, spread, k * k * spread * (sigma - T(0.5))};
      }
      case kSmoothHinge: {
        Smoothed<T> upper = ramp(1 - z, variance), lower = ramp(-z, variance);
        return {lower.slope - upper.slope, upper.curvature - lower.curvature};
      }
      case kSquaredHinge: {
        Smoothed<T> found = ramp(1 - z, variance);
        return {-2 * found.slope, 2 * found.curvature};
      }
      case kHuber:
        return huber(z - y, variance);
      case kLogLink:
        return log_link(z, std::min<T>(variance, 1), y, ceiling);
      default:
        return {z - y, 1};
    }
  }

 private:
  // E max(0, gap + noise) and its derivative, for logistic noise.
  static Smoothed<T> ramp(T gap, T variance) {
    T width = std::sqrt(variance) * T(1.7320508075688772 / kPi) + T(1e-12), u = gap / width;
    return {width * (at_least<T>(u, 0) + std::log1p(std::exp(-std::abs(u)))), sigmoid(u)};
  }

  // For normal noise. In float64, what the two ramps cancel is far below what matters.
  Smoothed<T> huber(double residual, double variance) const {
    double deviation = std::sqrt(variance + std::sqrt(std::numeric_limits<T>::min()));
    double slope = setting, curvature = 0;
    for (double side : {1, -1}) {
      double gap = side * setting - std::abs(residual), u = gap / deviation;
      double below = std::erfc(-u / std::sqrt(2.0)) / 2;
      slope -= side * (gap * below + deviation * std::exp(-u * u / 2) / std::sqrt(2 * kPi));
      curvature += side * below;
    }
    return {T(residual < 0 ? -slope : slope), T(curvature)};
  }

  // φ′ = exp(a·z) − y·exp(b·z), for a normal z.
  Smoothed<T> log_link(T z, T variance, T y, T ceiling) const {
    auto term = [&](T size, T t) -> Smoothed<T> {
      if (t == 0 || size == 0) return {size, 0};
      T exponent = t * (z + t * variance / 2), value = size * std::exp(exponent);
      T limit = ceiling / std::abs(t);
      if (!(value > limit)) return {value, t * value};
      return {limit * (1 + exponent - std::log(limit / size)), t * limit};
    };
    Smoothed<T> rising = term(1, 2 - setting), falling = term(y, 1 - setting);
    return {rising.slope - falling.slope, rising.curvature - falling.curvature};
  }
};

}  // namespace NOISYVR_WIDTH
