// A pass over many perturbed copies of each row. `exact/copies.py` is the definition.
//
// Each lane of a vector holds one copy. A row's coefficients are fetched once for all its copies,
// whose scores and gradient are then two small matrix products that stay in the cache.
#pragma once

#include "samples.h"
#include "slopes.h"

namespace NOISYVR_WIDTH {

template <class T> struct CopiesPass {
  int64_t outputs;
  uint32_t copies;    // A power of two.
  bool has_gradient;  // Without it, `sums` are zeros.
  Loss<T> loss;
  Noise<T> noise;
  const uint32_t *seeds;
  const double *coef;
  const double *shifts;   // What each row adds to its scores. Under Huber's loss that includes −y.
  const double *targets;  // ±1, or the class. Huber's loss ignores them.
  const double *shares;
  double *rows;  // For each row and output, the copies' mean φ, φ′, |φ′| and φ″, times its share.
  double *sums;  // For each column, Σ φ′·x̂ for each output, and then Σ φ″·x̂² for each.
};

// One thread's work. Outputs are taken `kTile` at a time.
template <class T, int kTile> class Copies {
  using V = Vector<T>;
  using Words = typename Noise<T>::Words;
  // Of copies at once. With 16 or 64, a pass over text takes over a tenth longer.
  static constexpr int kMostVectors = 32;
  static constexpr size_t kLongRow = 1 << 15;  // Its copies would then take 64 MiB a thread.

 public:
  Copies(const Rows<T> &rows, const CopiesPass<T> &pass)
      : rows_(rows),
        pass_(pass),
        K_(pass.outputs),
        padded_((K_ + kTile - 1) / kTile * kTile),
        // Two vectors are read at once. Lanes beyond the last copy repeat the first ones.
        lanes_(std::max<int64_t>(pass.copies, 2 * kLanes<V>)),
        fills_(pass.noise.kind == Noise<T>::kGaussian),
        sample_(fills_ ? rows.width : rows.longest, rows.width),
        vectors_(std::min<int64_t>(lanes_ / kLanes<V>,
                                   sample_.columns.size() > kLongRow ? 2 : kMostVectors)),
        stride_(vectors_ + 1),  // A power of two would put all entries in a few sets of the cache.
        coef_(sample_.columns.size() * padded_),
        x_(sample_.columns.size() * stride_),
        z_(padded_ * vectors_),
        h_(z_.size()),
        terms_(4 * K_) {}

  void add_row(int64_t i, double *sums) {
    double *own = pass_.rows + 4 * K_ * i, share = pass_.shares[i] / lanes_;
    std::fill_n(own, 4 * K_, 0.0);
    if (share == 0) return;
    sample_.read(rows_, i, 1, fills_);
    for (int64_t e = 0; e < sample_.length; e++)
      std::copy_n(pass_.coef + sample_.columns[e] * K_, K_, &coef_[e * padded_]);

    const double *shifts = pass_.shifts + i * K_, target = pass_.targets[i];
    for (int64_t first = 0; first < lanes_; first += vectors_ * kLanes<V>) {
      draw(pass_.seeds[i], first);
      score();
      std::fill(terms_.begin(), terms_.end(), V{});
      for (int v = 0; v < vectors_; v++)
        if (pass_.loss.kind == Loss<T>::kSoftmax) softmax_terms(v, shifts, target);
        else output_terms(v, shifts, target);
      for (int k = 0; k < 4 * K_; k++) own[k] += share * sum(terms_[k]);
      if (pass_.has_gradient) add_to_columns(share, sums);
    }
    if (pass_.loss.kind != Loss<T>::kSoftmax)
      for (int k = 0; k < K_; k++) own[4 * k] += shifts[k] * own[4 * k + 1];
  }

 private:
  const Rows<T> &rows_;
  const CopiesPass<T> &pass_;
  const int64_t K_, padded_, lanes_;
  const bool fills_;
  Sample<T> sample_;
  const int64_t vectors_, stride_;
  std::vector<T> coef_;
  std::vector<V> x_, z_, h_, terms_;  // The slopes take the place of the scores, `z_`.

  void draw(uint32_t seed, uint32_t first) {
    const Noise<T> &noise = pass_.noise;
    const uint32_t spacing = (uint64_t(1) << 32) / pass_.copies;
    const Words phases = (iota<Words>() + first) * spacing;
    for (int64_t e = 0; e < sample_.length; e++) {
      const uint32_t column = sample_.columns[e];
      const uint32_t origin = stream(seed, noise.labels ? noise.labels[column] : column);
      const V x = splat<V>(sample_.clean[e]), level = splat<V>(*noise.levels.at(column));
      Words bits = on_lattice(origin, phases);
      const uint32_t step = on_lattice(origin, uint32_t(kLanes<V>) * spacing) - origin;
      V *out = &x_[e * stride_];
      if (noise.kind == noise.kDropout)  // On its own, this loop has no branch and no division.
        for (int v = 0; v < vectors_; v++, bits += step) out[v] = noise.dropout(bits, x, level);
      else
        for (int v = 0; v < vectors_; v++, bits += step) out[v] = noise.perturb(bits, x, level);
    }
  }

  // x̂ᵀθ, without the shifts.
  void score() {
    for (int64_t k = 0; k < K_; k += kTile)
      for (int v = 0; v < vectors_; v += 2) {
        V z[kTile][2] = {};
        for (int64_t e = 0; e < sample_.length; e++)
          for (int t = 0; t < kTile; t++)
            for (int w = 0; w < 2; w++)
              z[t][w] += x_[e * stride_ + v + w] * coef_[e * padded_ + k + t];
        for (int t = 0; t < kTile; t++)
          for (int w = 0; w < 2; w++) z_[(k + t) * vectors_ + v + w] = z[t][w];
      }
  }

  void keep(int64_t k, int v, V value, V slope, V curvature) {
    V *terms = &terms_[4 * k];
    terms[0] += value, terms[1] += slope, terms[2] += magnitude(slope), terms[3] += curvature;
    z_[k * vectors_ + v] = slope, h_[k * vectors_ + v] = curvature;
  }

  // Each of these losses is Huber's, of a residual whose pull is clipped to [lower, upper]. The
  // value lacks φ′ times the shift, which `add_row` adds in float64, as a target may be far away.
  void output_terms(int v, const double *shifts, T label) {
    const Loss<T> &loss = pass_.loss;
    const bool is_huber = loss.kind == loss.kHuber, is_squared = loss.kind == loss.kSquaredHinge;
    const V upper = splat<V>(is_huber ? loss.setting : is_squared ? kInfinity : 1);
    const V lower = is_huber ? -upper : V{}, scale = splat<V>(is_squared ? 2 : 1);
    const T sign = is_huber ? 1 : -label;
    for (int64_t k = 0; k < K_; k++) {
      V near = sign * z_[k * vectors_ + v] + T(!is_huber), residual = near + T(sign * shifts[k]);
      V pull = clip(residual, lower, upper), curvature = pull == residual ? scale : V{};
      keep(k, v, scale * pull * (near - pull / 2), scale * sign * pull, curvature);
    }
  }

  void softmax_terms(int v, const double *shifts, int64_t label) {
    V top = splat<V>(-kInfinity), others = {};
    for (int64_t k = 0; k < K_; k++) top = at_least(z_[k * vectors_ + v] += T(shifts[k]), top);
    const V shortfall = top - z_[label * vectors_ + v];
    for (int64_t k = 0; k < K_; k++) {
      V &z = z_[k * vectors_ + v];
      z = exponential(z - top).exp;
      if (k != label) others += z;
    }
    const V whole = others + z_[label * vectors_ + v], inverse = 1 / whole;
    for (int64_t k = 0; k < K_; k++) {
      V chance = z_[k * vectors_ + v] * inverse, rest = k == label ? others * inverse : 1 - chance;
      if (k == label) keep(k, v, log(whole) + shortfall, -rest, chance * rest);
      else keep(k, v, V{}, chance, chance * rest);
    }
  }

  void add_to_columns(double share, double *sums) {
    for (int64_t k = 0; k < K_; k += kTile) {
      for (int64_t e = 0; e < sample_.length; e++) {
        double *column = sums + sample_.columns[e] * 2 * K_;
        const V *x = &x_[e * stride_];
        const V *slopes = &z_[k * vectors_], *h = &h_[k * vectors_];
        V first[kTile] = {}, second[kTile] = {};
        for (int v = 0; v < vectors_; v++)
          for (int t = 0; t < kTile; t++) {
            first[t] += x[v] * slopes[t * vectors_ + v];
            second[t] += x[v] * x[v] * h[t * vectors_ + v];
          }
        for (int t = 0; t < kTile; t++)
          if (k + t < K_)
            column[k + t] += share * sum(first[t]), column[K_ + k + t] += share * sum(second[t]);
      }
    }
  }
};

template <class T> void pass_over_copies(const Rows<T> &rows, const CopiesPass<T> &pass) {
  auto add = [&](int64_t first, int64_t stop, int, double *sums) {
    auto run = [&](auto copies) {
      for (int64_t i = first; i < stop; i++) copies.add_row(i, sums);
    };
    if (pass.outputs == 1) run(Copies<T, 1>(rows, pass));
    else run(Copies<T, 4>(rows, pass));
  };
  double cost = pass.outputs * (1 + pass.copies / 128.0);
  rows.reduce(cost, pass.sums, rows.width * 2 * pass.outputs, add);
}

}  // namespace NOISYVR_WIDTH
