// A log link under dropout or Poisson noise, with an entry in each lane.
//
// E exp(t·ẑ) is a product over the row's entries, and its derivatives are each entry's mean under
// the weights exp(t·θ·x̂). See "Log links" in the derivations.
#pragma once

#include "losses.h"

namespace NOISYVR_WIDTH {

// log E exp(t·θ·x̂)/t for each entry, and in `mean` that of x̂ under the weights.
template <class Noise>
Doubles tilt(double t, Doubles x, Doubles coef, Doubles level, Doubles &mean) {
  if (t == 0) return mean = x, x * coef;
  Doubles score;
  if constexpr (Noise::kIsCoin) {
    // The larger of the two outcomes is factored out, so that nothing overflows.
    Doubles jump = x / (1 - level), s = t * jump * coef;
    auto rises = s > 0;
    auto smaller = exponential(rises ? -s : s);
    Doubles change = (rises ? level : 1 - level) * smaller.expm1;
    score = (rises ? s : Doubles{}) + log1p(change);
    mean = (rises ? x : x * smaller.exp) / (1 + change);
  } else {
    auto found = exponential(t * level * coef);
    score = x == 0 ? x : x * found.expm1 / level, mean = x == 0 ? x : x * found.exp;
  }
  mean = level == 0 ? x : mean;
  return level == 0 ? x * coef : score * (1 / t);
}

// If `entries` is not null, it is set to each entry's u.
template <class Noise, class T>
void pass_by_tilting(const Rows<T> &rows, const Pass &pass, LogLink loss, T *entries) {
  constexpr int kStep = kLanes<Doubles>;
  int64_t room = rows.longest + kStep;
  std::vector<std::unique_ptr<double[]>> scratch(rows.team->size());
  for (auto &own : scratch) own.reset(new double[5 * room]);

  auto add = [&](int64_t first, int64_t stop, int thread, double *sums) {
    double *x = scratch[thread].get(), *coef = x + room, *level = coef + room;
    double *rising_mean = level + room, *falling_mean = rising_mean + room;
    CompensatedSum totals;
    for (int64_t i = first; i < stop; i++) {
      Row<T> row = rows[i];
      T *u = entries ? entries + rows.start(i) : nullptr;
      double weight = pass.weight(i);
      if (weight == 0) {
        pass.curvatures[i] = 0;
        if (u) std::fill_n(u, row.length, T(0));
        continue;
      }
      int64_t e = 0;
      row.each([&](int64_t j, double value) {
        x[e] = value, coef[e] = pass.coef[j], level[e++] = pass.level(j);
      });
      for (double *array : {x, coef, level}) store(Doubles{}, array + row.length);
      Doubles up = {}, down = {}, mean;
      for (e = 0; e < row.length; e += kStep) {
        Doubles xs = load<Doubles>(x + e), coefs = load<Doubles>(coef + e),
                levels = load<Doubles>(level + e);
        up += tilt<Noise>(loss.a, xs, coefs, levels, mean), store(mean, rising_mean + e);
        down += tilt<Noise>(loss.b, xs, coefs, levels, mean), store(mean, falling_mean + e);
      }

      double y = pass.targets[i];
      Doubles parts[2];
      up = splat<Doubles>(sum(up) + pass.shift(i)),
      down = splat<Doubles>(sum(down) + pass.shift(i));
      double value = weight * loss.value(up, down, splat<Doubles>(y), parts[0], parts[1])[0];
      double rising = weight * parts[0][0], falling = weight * parts[1][0];
      double h = pass.curvatures[i] = loss.a * rising + loss.b * falling;
      double share = h > 0 ? loss.a * rising / h : 0, other = h > 0 ? loss.b * falling / h : 0;
      totals.add(Quad{rising + falling, h, value, 0});
      for (e = 0; e < row.length; e++) {
        double lower = y == 0 ? 0 : falling_mean[e];  // Without a target it may have overflowed.
        double own = level[e] == 0 ? x[e] : share * rising_mean[e] + other * lower;
        double spread = std::max(Noise::spread(own, Noise::jump(x[e], level[e])), 0.0);
        ((Quad *)sums)[row.column(e)] +=
            Quad{rising * rising_mean[e] + falling * lower, h * own, h * own * own, h * spread};
        if (u) u[e] = own;
      }
    }
    ((Quad *)sums)[rows.width] = totals.total;
  };
  rows.reduce(12, pass.sums, 4 * (rows.width + 1), add);
}

}  // namespace NOISYVR_WIDTH
