// The expected logistic loss by a Fourier integral, with a node in each lane:
//
//   E softplus(−ẑ) = log 2 − E ẑ/2 + ∫₀^∞ (1 − Re ψ(ω))/(ω·sinh πω) dω,    ψ(ω) = E exp(iωẑ).
//
// `exact/formula.py` is the definition, and "The exact objective" in the derivations explains
// it.
#pragma once

#include "pass.h"

namespace NOISYVR_WIDTH {

constexpr double kMaxReach = 1 << 17;  // Beyond this range of ẑ, the loss is only bounded.
constexpr double kFall = 3.4;          // The integrand falls about as exp(−kFall·ω).

// Bernstein's bound on how far a sum strays from its mean, if no term strays by over `largest`.
inline double radius(double variance, double largest, double digits) {
  double linear = largest * digits / 3;
  return linear + std::sqrt(linear * linear + 2 * digits * variance);
}

// A row's trapezoid rule, in whole vectors of nodes. It errs by about exp(−digits).
template <class V> struct Grid {
  int groups;
  int live;        // The groups that need ψ. At the others it is nothing.
  double stretch;  // s·φ(z/s) stands in for φ(z), with this s ≥ 1.
  double period;   // Node k lies at ω = 2πk/period.
  double origin;   // The weight of E ẑ² in the half node at ω = 0.

  // For |ẑ| up to `reach`, and |ψ(ω)| ≤ exp(−decay·ω²).
  Grid(double reach, double decay, double digits) : stretch(std::max(reach / kMaxReach, 1.0)) {
    double per_group = 2 * kPi * kLanes<V> * kFall / digits;
    groups = std::isfinite(reach) ? std::ceil((digits + reach / stretch) / per_group) : 0;
    period = groups * per_group * stretch, origin = 1 / (2 * period), live = groups;
    if (groups > 1) {  // The share of the nodes that come before kFall·ω + decay·ω² is `digits`.
      double share =
          2 / (1 + std::sqrt(1 + 4 / (kFall * kFall) * digits * decay / (stretch * stretch)));
      live = share < 1 ? std::ceil(groups * share) : groups;
    }
  }

  // The numbers of a group's nodes, with their ω and their weights.
  V nodes(int group, V &omega, V &weight) const {
    using T = Scalar<V>;
    V k = iota<V>() + T(group * kLanes<V> + 1);
    omega = k * T(2 * kPi / period);
    auto fall = exponential(omega * T(-kPi * stretch));
    weight = T(2 * stretch) * fall.exp / (k * -fall.expm1 * (1 + fall.exp));
    return k;
  }

  // The terms of E softplus(−side·ẑ) that need only the moments of ẑ.
  double without_psi(double side, double mean, double variance) const {
    double total = stretch * kLog2 - side * mean / 2 + origin * (mean * mean + variance);
    V omega, weight;
    for (int group = live; group < groups; group++)
      nodes(group, omega, weight), total += sum(weight);
    return total;
  }
};

// E softplus(−z) for a normal z, and the means of its first four derivatives.
template <class V>
void under_normal_noise(double mean, double variance, double digits, double *out) {
  using T = Scalar<V>;
  double side = mean < 0 ? -1 : 1, linear = (side - 1) / 2;
  double spread = std::min(variance / 2, radius(variance, 0, digits));
  out[0] = linear * mean, out[1] = linear, out[2] = out[3] = out[4] = 0;
  if (spread - std::abs(mean) < -digits) return;  // The sign is certain, so the loss is linear.
  Grid<V> grid(spread + std::abs(mean), variance / 2, digits);
  V sums[5] = {};
  for (int group = 0; group < grid.live; group++) {
    V omega, weight, k = grid.nodes(group, omega, weight);
    V size = exponential(omega * omega * T(-variance / 2)).exp;
    Complex<V> psi = rotation(k * T(mean / grid.period));
    V parts[5] = {1 - size * psi.re, size * psi.im, size * psi.re, -size * psi.im, -size * psi.re};
    for (int order = 0; order < 5; order++, weight *= omega) sums[order] += weight * parts[order];
  }
  out[0] += grid.without_psi(side, mean, variance);
  out[1] += 2 * grid.origin * mean - side / 2, out[2] += 2 * grid.origin;
  for (int order = 0; order < 5; order++) out[order] += sum(sums[order]);
}

// One row at a time under dropout or Poisson noise, where ψ is a product over the entries.
//
// For either side σ = ±1, φ(label·z) = φ(σz) + (σ − label)·z/2. A move that carries σz far past 0,
// whatever the other entries do, is cut short: φ(σz) is 0 either way, and the grid stays small.
template <class Noise> class alignas(128) CountedRow {  // Threads must not share a cache line.
 public:
  CountedRow(int64_t longest, double digits, bool in_float32, double l2)
      : entries_(new Entry[longest]),
        saved_(new Doubles[2 * longest]),
        digits_(digits),
        error_(std::exp(-digits)),
        l2_(l2),
        in_float32_(in_float32) {}

  // Adds the row's terms to the columns' sums, sets its `u`, and returns its slope, h and loss.
  template <class T> Quad add(Row<T> row, const Pass &pass, int64_t i, Quad *sums, T *u) {
    read(row, pass, pass.shift(i));
    bound();
    double weight = pass.weight(i), linear = (side_ - pass.targets[i]) / 2, h = 0, least = error_;
    value_ = slope_ = origin_ = 0;
    if (!certain_) {
      // float32 would lose the phases of large moves that cancel, and the digits of a wide grid.
      if (in_float32_ && extent_ < 1000) integrate<Floats>();
      else integrate<Doubles>();
      // A curvature that may be all error is left out, where a huge entry would make it dwarf `l2`.
      bool doubts = 16 * error_ * weight * largest_ * largest_ > 100 * l2_;
      least *= doubts ? 16 : 1;
      h = curvature_ > least ? curvature_ : doubts ? 0 : least;
    }
    bool is_curved = !certain_ && curvature_ > least;
    double slope = weight * (slope_ + linear), inverse = is_curved ? 1 / h : 0;
    h *= weight;

    const Entry *entry = entries_.get(), *end = entry + count_;
    for (int64_t e = 0; e < row.length; e++) {
      double x = row.x[e], own = x, gradient = x * slope, spread = 0;
      if (entry < end && entry->place == e) {
        double by_mean = linear, tilt = entry->tilt + 2 * origin_;
        if (entry->is_whole && !certain_)
          by_mean += entry->slope + by_mean_ +
                     2 * origin_ * entry->move * (Noise::kIsCoin ? 1 - entry->mean : 1);
        if (!entry->is_whole || (is_curved && tilt <= least)) own = 0;
        else if (is_curved) own = x * tilt * inverse;
        if (Noise::kIsCoin && std::abs(own) > std::abs(entry->jump)) own = entry->jump;
        gradient = weight * x * by_mean, spread = Noise::spread(own, entry->jump), entry++;
      }
      sums[row.column(e)] += Quad{gradient, h * own, h * own * own, h * spread};
      if (u) u[e] = own;
    }
    return Quad{slope, h, weight * (value_ + linear * mean_), 0};
  }

 private:
  struct Entry {
    int64_t place;
    double jump, move;   // How far one count moves x̂, and ẑ.
    double mean;         // That of the count.
    double slope, tilt;  // The nodes' parts of E[φ′·x̂]/x and of E[φ″·x̂]/x.
    bool is_whole;       // Whether the move was not cut.
  };

  // Lists the noisy entries, puts the others into the shift, and takes the side on which σz can
  // fall less far.
  template <class T> void read(Row<T> row, const Pass &pass, double shift) {
    double mean = 0, rise = 0, fall = 0, largest = 0;
    int64_t count = 0;
    for (int64_t e = 0; e < row.length; e++) {
      int64_t j = row.column(e);
      double x = row.x[e], level = pass.level(j), coef = pass.coef[j];
      largest = std::max(largest, std::abs(x));
      if (level == 0 || x == 0) {
        shift += x * coef;
        continue;
      }
      double jump = Noise::jump(x, level);
      entries_[count++] = {e, jump, jump * coef, Noise::mean_count(x, level), 0, 0, true};
      double most = (Noise::kIsCoin ? jump : x + radius(x * level, level, digits_)) * coef;
      mean += x * coef, rise += (std::abs(most) + most) / 2, fall += (std::abs(most) - most) / 2;
    }
    count_ = count, shift_ = shift, mean_ = mean + shift, largest_ = largest;
    top_ = rise + shift, depth_ = fall - shift, side_ = depth_ > top_ ? -1 : 1;
  }

  // Cuts the moves, and bounds ẑ by the best of Chernoff's bound, Bernstein's and the worst case.
  void bound() {
    double limit = std::max(std::min(top_, depth_), 0.0) + digits_, slow = kPi * kFall / digits_;
    double mean = shift_, variance = 0, smooth = 0, largest = 0, up = 0, down = 0;
    double extent = std::abs(shift_);
    for (Entry *entry = entries_.get(); entry < entries_.get() + count_; entry++) {
      if (side_ * entry->move > limit) entry->move = side_ * limit, entry->is_whole = false;
      double move = entry->move, size = std::abs(move);
      double spread = Noise::count_variance(entry->mean) * move * move;
      mean += entry->mean * move, variance += spread, largest = std::max(largest, size);
      extent += size * std::max(entry->mean, 1.0);
      // While ω·move ≤ π, the entry's factor of ψ is under exp(−2·spread·ω²/π²).
      smooth += size <= slow ? spread : 0;
      if constexpr (Noise::kIsCoin) {  // Hoeffding's lemma bounds log E exp(±move·(N − E N)).
        up += move * move / 8, down = up;
      } else {
        up += entry->mean * (std::expm1(move) - move),
            down += entry->mean * (std::expm1(-move) + move);
      }
    }
    double strays = radius(variance, largest, digits_);
    up = std::min(mean + std::min(strays, up), top_),
    down = std::min(std::min(strays, down) - mean, depth_);
    certain_ = std::min(up, down) < -digits_;  // The loss is then linear.
    if (certain_) side_ = up < down ? -1 : 1;
    cut_mean_ = mean, variance_ = variance, decay_ = smooth * (2 / (kPi * kPi)), extent_ = extent;
    reach_ = std::max({up, down, 0.0});
  }

  template <class V> void integrate() {
    using T = Scalar<V>;
    Grid<V> grid(reach_, decay_, digits_);
    origin_ = grid.origin, by_mean_ = 2 * origin_ * cut_mean_ - side_ / 2;
    value_ = grid.without_psi(side_, cut_mean_, variance_), slope_ = by_mean_,
    curvature_ = 2 * origin_;
    // For each entry, E[N·exp(iω·move·N)]/E N over its factor of ψ.
    auto *ratios = reinterpret_cast<Complex<V> *>(saved_.get());
    Entry *entries = entries_.get();
    double frequency = 1 / grid.period;
    for (int group = 0; group < grid.live; group++) {
      V omega, weight, k = grid.nodes(group, omega, weight);
      Complex<V> psi = rotation(k * T(shift_ * frequency)), exponent = {};
      for (int64_t e = 0; e < count_; e++) {
        Complex<V> step = chord(k * T(entries[e].move * frequency)), wave = {1 + step.re, step.im};
        T mean = entries[e].mean;
        if constexpr (Noise::kIsCoin) {
          // At p = ½ a factor can vanish. It is nudged by less than its rounding.
          Complex<V> factor = {1 + mean * step.re, mean * step.im + T(1e-18)};
          V inverse = 1 / (factor.re * factor.re + factor.im * factor.im);
          ratios[e] = wave * Complex<V>{factor.re * inverse, -factor.im * inverse};
          psi = psi * factor;
        } else {
          ratios[e] = wave, exponent.re += mean * step.re, exponent.im += mean * step.im;
        }
      }
      if constexpr (!Noise::kIsCoin)
        psi = psi * rotation(exponent.im * T(0.5 / kPi)) *
              Complex<V>{exponential(exponent.re).exp, V{}};
      Complex<V> pull = {weight * omega * psi.re, weight * omega * psi.im};
      value_ += sum(weight * (1 - psi.re)), slope_ += sum(pull.im),
          curvature_ += sum(omega * pull.re);
      for (int64_t e = 0; e < count_; e++) {
        Complex<V> term = pull * ratios[e];
        entries[e].slope += sum(term.im), entries[e].tilt += sum(omega * term.re);
      }
    }
  }

  std::unique_ptr<Entry[]> entries_;
  std::unique_ptr<Doubles[]> saved_;
  const double digits_, error_, l2_;
  const bool in_float32_;

  int64_t count_ = 0;
  double shift_ = 0, mean_ = 0, top_ = 0, depth_ = 0, side_ = 0, largest_ = 0;  // From `read`.
  double cut_mean_ = 0, variance_ = 0, decay_ = 0, reach_ = 0, extent_ = 0;     // From `bound`.
  bool certain_ = false;
  double value_ = 0, slope_ = 0, curvature_ = 0, origin_ = 0, by_mean_ = 0;  // From `integrate`.
};

// If `entries` is not null, it is set to each entry's u.
template <class Noise, class T>
void pass_by_quadrature(const Rows<T> &rows, const Pass &pass, double digits, bool in_float32,
                        double l2, T *entries) {
  std::vector<CountedRow<Noise>> scratch;
  for (int k = 0; k < rows.team->size(); k++)
    scratch.emplace_back(rows.longest, digits, in_float32, l2);
  auto add = [&](int64_t first, int64_t stop, int thread, double *sums) {
    CompensatedSum totals;
    for (int64_t i = first; i < stop; i++) {
      T *u = entries ? entries + rows.start(i) : nullptr;
      Quad terms = {};
      if (pass.weight(i) != 0) terms = scratch[thread].add(rows[i], pass, i, (Quad *)sums, u);
      else if (u) std::fill_n(u, rows[i].length, T(0));
      pass.curvatures[i] = terms[1];
      totals.add(terms);
    }
    ((Quad *)sums)[rows.width] = totals.total;
  };
  rows.reduce(16, pass.sums, 4 * (rows.width + 1), add);
}

}  // namespace NOISYVR_WIDTH
