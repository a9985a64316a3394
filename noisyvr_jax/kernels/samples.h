// Reads a row and draws its noise. `problems/noises.py` and `samples.py` are the definition.
#pragma once

#include "draws.h"
#include "rows.h"

namespace NOISYVR_WIDTH {

constexpr int kCopies = 4;  // Of a sample's noise, under `Expansion::kSoftmax`.

// What a step knows of the noise beyond x̂: nothing, or what one of the Taylor steps needs.
enum class Expansion { kNone, kDiagonal, kSoftmax };

constexpr int copies_of(Expansion expansion) {
  return expansion == Expansion::kSoftmax ? kCopies : 1;
}

// One number for all columns, or one for each. Either way a whole vector can be read from it.
template <class T> class ByColumn {
 public:
  ByColumn(T value = 0) : values_(kLanes<Vector<T>>, value) {}
  ByColumn(const T *values, int64_t size) : values_(values, values + size), mask_(-(size > 1)) {
    values_.resize(size + kLanes<Vector<T>>, values[0]);
  }

  bool varies() const { return mask_; }
  const T *at(int64_t column) const { return values_.data() + (column & mask_); }

 private:
  std::vector<T> values_;
  int64_t mask_ = 0;
};

// The normal quantile of u, over 2u − 1, is a smooth function of √(4 − log 4u(1 − u)). These are
// the coefficients of its Chebyshev interpolant on [2, 4.5], which covers all of `uniform`.
constexpr double kQuantileSeries[] = {
    3.36118905727478,   2.143515777856071,  -0.012219296882243, -0.030007515597111,
    0.015711291087044,  -0.003404476244172, -0.000536554108368, 0.000630342628792,
    -0.000156893143082, -0.000027850836066, 0.000029877310801,  -0.000006228619557,
    -0.000001855302936, 0.000001403448607,  -0.000000210030023, -0.000000113621915,
    0.000000063284683,  -0.00000000559734,  -0.000000006360192, 0.00000000276082,
    -0.000000000064279, -0.00000000033705,  0.000000000116893,  0.000000000006173,
    -0.000000000017238, 0.000000000004755,  0.000000000000714,  -0.000000000000858,
    0.000000000000178,  0.000000000000051};

template <class V> V normal_quantile(V u) {
  using T = Scalar<V>;
  V t = (root(4 - log(4 * u * (1 - u))) - T(3.25)) * T(0.8), next = {}, after = {};
#pragma GCC unroll 30
  for (int k = kIsFloat<V> ? 15 : 29; k > 0; k--)  // Clenshaw's recurrence.
    after = T(kQuantileSeries[k]) - after + 2 * t * next, std::swap(next, after);
  return (2 * u - 1) * (T(kQuantileSeries[0]) - after + t * next);
}

// Hörmann's transformed rejection (PTRS), for a Poisson count at a large rate.
template <class T> T count_by_rejection(uint32_t bits, T rate) {
  T b = T(0.931) + T(2.53) * std::sqrt(rate), a = T(-0.059) + T(0.02483) * b;
  for (uint32_t turn = 0; turn < 32; turn += 2) {
    T u = uniform<T>(stream(bits, turn)) - T(0.5), v = uniform<T>(stream(bits, turn + 1));
    T margin = T(0.5) - std::abs(u), k = std::floor((2 * a / margin + b) * u + rate + T(0.43));
    T hat = v * (T(1.1239) + T(1.1328) / (b - T(3.4))) / (a / (margin * margin) + b), m = k + 1;
    T log_mass = (m - rate) - k * std::log1p((m - rate) / rate) - std::log(T(2 * kPi) * m) / 2;
    if (k >= 0 && std::log(hat) <= log_mass - 1 / (12 * m)) return k;
  }
  return rate;
}

template <class V, class Words> V poisson_counts(Words bits, V rate) {
  using T = Scalar<V>;
  V small = rate <= 16 ? rate : V{}, mass = exponential(-small).exp, counts = {};
  V left = uniform<V>(bits) - mass;
  for (T k = 1;; k++) {  // Counts the values of the distribution function that lie under u.
    auto going = (left > 0) & (mass > T(1e-9));
    if (!any(going)) break;
    counts = going ? counts + 1 : counts, mass *= small / k, left -= mass;
  }
  if (any(rate > 16))
    for (int k = 0; k < kLanes<V>; k++)
      if (rate[k] > 16) counts[k] = count_by_rejection<T>(bits[k], rate[k]);
  return counts;
}

template <class T> struct Noise {
  using V = Vector<T>;
  using Words = Vector<uint32_t, kLanes<V>>;
  enum Kind { kNone, kDropout, kGaussian, kPoisson } kind = kNone;
  ByColumn<T> levels;
  const int32_t *labels = nullptr;  // The columns' numbers before empty ones were left out.

  static V dropout(Words bits, V x, V level) {
    V kept = x * (1 / (1 - level));
    return uniform<V>(bits) >= level ? kept : V{};
  }

  V perturb(Words bits, V x, V level) const {
    if (kind == kDropout) return dropout(bits, x, level);
    if (kind == kGaussian) return x + level * normal_quantile(uniform<V>(bits));
    V counts = poisson_counts(bits, level == 0 ? V{} : magnitude(x) / level);
    return level == 0 ? x : skew(x, level) * counts;
  }

  V variance(V x, V level) const {
    if (kind == kDropout) return x * x * (level / (1 - level));
    return kind == kGaussian ? level * level : magnitude(x) * level;
  }

  // E[(x̂ − x)³]/Var[x̂].
  V skew(V x, V level) const {
    if (kind == kDropout) return x * ((2 * level - 1) / (1 - level));
    return kind == kGaussian ? V{} : x < 0 ? -level : level;
  }
};

// A sample's entries. Zeros in a spare column follow them, up to a whole vector.
template <class T> class Sample {
  using V = Vector<T>;
  using Words = typename Noise<T>::Words;
  static constexpr int kStep = kLanes<V>;

 public:
  int64_t length = 0;
  std::vector<uint32_t> columns;
  std::vector<T> clean, noisy[kCopies], variance, skew;

  Sample(int64_t most_entries, int64_t width) : columns(most_entries + kStep), spare_(width) {
    for (auto *array : {&clean, &variance, &skew}) array->resize(columns.size());
    for (auto &copy : noisy) copy.resize(columns.size());
  }

  // Row i times `sign`. If `densify`, it has an entry in every column.
  void read(const Rows<T> &rows, int64_t i, T sign, bool densify) {
    Row<T> row = rows[i];
    length = densify ? rows.width : row.length;
    if (densify && row.columns) {
      std::fill(clean.begin(), clean.end(), T(0));
      for (int64_t e = 0; e < row.length; e++) clean[row.columns[e]] = sign * row.x[e];
      for (int64_t e = 0; e < length; e += kStep) store(iota<Words>() + uint32_t(e), &columns[e]);
      return;
    }
    // A row's last vector reaches into the rows after it, unless those end too soon.
    const bool has_room = rows.start(i) + row.length + kStep <= rows.start(rows.count);
    for (int64_t e = 0; e < row.length; e += kStep) {
      const int32_t left = std::min<int64_t>(row.length - e, kStep);
      V x = first<V>(row.x + e, has_room ? kStep : left);
      store(iota<V>() < T(left) ? sign * x : V{}, &clean[e]);
      Words listed = row.columns ? first<Words>(row.columns + e, has_room ? kStep : left)
                                 : iota<Words>() + uint32_t(e);
      store(iota<Words>() < uint32_t(left) ? listed : Words{} + spare_, &columns[e]);
    }
  }

  // Draws x̂. Each entry's copies are spread evenly over the noise's quantiles.
  template <Expansion expansion>
  void perturb(const Noise<T> &noise, uint32_t seed, uint32_t phase = 0) {
    if (noise.kind == noise.kNone) return void(std::copy_n(clean.data(), room(), noisy[0].data()));
    const bool gathers = noise.labels || noise.levels.varies();
    V level = load<V>(noise.levels.at(0));
    for (int64_t e = 0; e < length; e += kStep) {
      Words labels = load<Words>(&columns[e]);
      if (gathers) gather(noise, e, labels, level);
      V x = load<V>(&clean[e]), own = iota<V>() < T(length - e) ? level : V{};
      Words bits = stream(seed, labels);
      if (phase) bits = on_lattice(bits, phase);
      for (uint32_t copy = 0; copy < copies_of(expansion); copy++)
        store(noise.perturb(bits + (copy << 30), x, own), &noisy[copy][e]);
      if (expansion != Expansion::kNone) store(noise.variance(x, own), &variance[e]);
      if (expansion == Expansion::kDiagonal) store(noise.skew(x, own), &skew[e]);
    }
  }

  // The sum of two samples whose columns are in order. `clean` then only marks the entries.
  void add(const Sample &a, const Sample &b, bool are_dense) {
    if (are_dense) {
      for (int64_t e = 0; e < (length = a.length); e += kStep) {
        store(load<V>(&a.noisy[0][e]) + load<V>(&b.noisy[0][e]), &noisy[0][e]);
        store(magnitude(load<V>(&a.clean[e])) + magnitude(load<V>(&b.clean[e])), &clean[e]);
      }
      return;
    }
    length = 0;
    for (int64_t p = 0, q = 0; p < a.length || q < b.length; length++) {
      uint32_t j = p < a.length ? a.columns[p] : -1, k = q < b.length ? b.columns[q] : -1;
      bool in_a = j <= k, in_b = k <= j;
      columns[length] = std::min(j, k);
      noisy[0][length] = (in_a ? a.noisy[0][p] : 0) + (in_b ? b.noisy[0][q] : 0);
      clean[length] = 1;
      p += in_a, q += in_b;
    }
    store(Words{} + spare_, &columns[length]), store(V{}, &clean[length]),
        store(V{}, &noisy[0][length]);
  }

  // ‖x̂‖².
  T squared_norm() const {
    V total = {};
    for (int64_t e = 0; e < length; e += kStep)
      total += load<V>(&noisy[0][e]) * load<V>(&noisy[0][e]);
    return sum(total);
  }

 private:
  uint32_t spare_;

  int64_t room() const { return (length + kStep - 1) / kStep * kStep; }

  template <class Result, class Stored> static Result first(const Stored *from, int count) {
    if (count == kStep) return load<Result>(from);
    Stored padded[kStep] = {};
    std::copy_n(from, count, padded);
    return load<Result>(padded);
  }

  void gather(const Noise<T> &noise, int64_t e, Words &labels, V &level) const {
    for (int k = 0; k < std::min<int64_t>(kStep, length - e); k++) {
      level[k] = *noise.levels.at(columns[e + k]);
      if (noise.labels) labels[k] = noise.labels[columns[e + k]];
    }
  }
};

// Sets `out` to the entries of all rows under the noise, with a seed and a phase for each row.
template <class T>
void perturb(const Rows<T> &rows, const Noise<T> &noise, const uint32_t *seeds,
             const uint32_t *phases, T *out) {
  rows.map(2, [&](int64_t first, int64_t stop) {
    Sample<T> sample(rows.longest, rows.width);
    for (int64_t i = first; i < stop; i++) {
      sample.read(rows, i, 1, false);
      sample.template perturb<Expansion::kNone>(noise, seeds[i], phases[i]);
      std::copy_n(sample.noisy[0].data(), sample.length, out + rows.start(i));
    }
  });
}

}  // namespace NOISYVR_WIDTH
