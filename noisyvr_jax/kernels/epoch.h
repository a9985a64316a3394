// The steps of SGD, SSAG, S-SAGA, Taylor-SAGA and S-MISO. `epochs/scan.py` is the definition.
//
// The numbered lines are those of Zheng and Kwok's Algorithms 1 (SSAG) and 2 (S-SAGA). A method
// only says what multiplies a sample's entries. `Columns` does the multiplying.
#pragma once

#include "columns.h"
#include "slopes.h"

namespace NOISYVR_WIDTH {

enum class Method { kSGD, kSSAG, kSSAGA, kTaylor, kSMISO };

// What stays fixed through a run. An array that the problem lacks is null.
template <class T> struct Setup {
  const Rows<T> *rows;
  int outputs;
  const T *targets, *weights, *offsets;
  bool offsets_by_output, has_intercept;
  Loss<T> loss;
  Noise<T> noise;
  Regulariser<T> regulariser;

  Pool pool;
  const T *importance;  // 1/(n·p_i) for each row.
  const T *ceilings;    // Each row's, for `Loss::slope`.
  Seed seed;
  int64_t batch;

  Method method;
  Rule rule;
  bool refines, averages;
  const T *rarity;
  int64_t running_steps;  // For so many, SSAG's mean is the running sum of the features.

  T *table;       // S-SAGA's a_i, or S-MISO's z_i on the rows' entries. Steps change it in place.
  T *statistics;  // SSAG's ã for each output, and then s. Likewise.

  // Whether a perturbed row has an entry in every column.
  bool is_dense() const { return !rows->starts || noise.kind == Noise<T>::kGaussian; }
};

// The values of some steps in turn. `samples` is their total, so the last batch may be short.
template <class T> struct Pace {
  int64_t first, count, samples, shuffled_at;
  const T *rates, *decays, *weights, *betas;
};

// What `adapted_stiffness` needs. The arrays have a number for each column, and the intercept.
template <class T> struct Adaptation {
  const T *stiffness, *squares, *entries;
  T mean_slope, least_share, row_share;
};

// A run. Its arrays of parameters have a row for each column, and then one for the intercept.
template <class T> struct Run {
  virtual ~Run() = default;
  virtual void write(Field field, const T *from) = 0;
  virtual void read(Field field, T *to) = 0;
  virtual void set_average_weight(double weight) = 0;
  virtual void take_steps(const Pace<T> &pace) = 0;
  // Settles what the steps have put off, and returns the average's weight.
  virtual double end_epoch() = 0;
  virtual void level(bool has_l1) = 0;
  virtual void adapt(const Adaptation<T> &adaptation) = 0;

  InverseMetric<T> metric;
};

template <class L, class T = typename L::T> class RunOf final : public Run<T> {
  static constexpr bool kIsDense = L::kIsDense;
  static constexpr T kInnovation = 0.75;  // As in `problems/gradients.py`.

 public:
  explicit RunOf(const Setup<T> &setup)
      : setup_(setup),
        rows_(*setup.rows),
        K_(setup.outputs),
        coef_(rows_.width, K_, setup.rule, setup.batch == 1, setup.averages),
        intercept_(1, K_, setup.rule == Rule::kMetric ? Rule::kMetric : Rule::kByColumn,
                   setup.batch == 1, setup.averages),
        sample_(setup.is_dense() ? rows_.width : setup.pool.sides * rows_.longest, rows_.width),
        sides_(setup.pool.sides == 2 ? 2 : 0, sample_),
        sign_(1, 1),
        z_(K_),
        b_(K_),
        factors_(K_),
        d_(K_),
        moments_(K_ + 1),
        latest_(setup.batch > 1 && setup.table ? rows_.count : 0) {
    coef_.regulariser = setup.regulariser;
    if ((coef_.skips_zeros = setup.rarity)) coef_.rarity = {setup.rarity, rows_.width};
    sign_.length = 1;
    if (setup.method == Method::kSSAGA || setup.method == Method::kTaylor)
      for (int k = 0; k < K_; k++) coef_.kappa[k] = intercept_.kappa[k] = 1;
  }

  void take_steps(const Pace<T> &pace) override {
    [[maybe_unused]] FlushSubnormals flush;
    setup_.pool.draw(setup_.seed, pace.first, pace.count, setup_.batch, pace.shuffled_at, draws_);
    if (setup_.method != Method::kTaylor) take_steps<Expansion::kNone>(pace);
    else if (setup_.refines && is_softmax()) take_steps<Expansion::kSoftmax>(pace);
    else take_steps<Expansion::kDiagonal>(pace);
  }

  double end_epoch() override {
    [[maybe_unused]] FlushSubnormals flush;
    coef_.flush(step_.dither), intercept_.flush(0), unflushed_ = 0;
    return coef_.total_weight;
  }

  void level(bool has_l1) override { coef_.level(has_l1); }

  // Renews each coefficient's stiffness from the table of slopes, in one pass over the rows.
  void adapt(const Adaptation<T> &adaptation) override {
    [[maybe_unused]] FlushSubnormals flush;
    const int64_t width = rows_.width, room = kLanes<Vector<T>>;
    // Each column's Σ |a|·x²: by output where vectors run along the columns, and else by column.
    constexpr bool kByOutput = kLanes<typename L::X> > 1;
    const int64_t stride = kByOutput ? width : K_;
    sums_.resize(width * K_ + room), narrow_sums_.resize(sums_.size());
    rows_.reduce(K_, sums_.data(), width * K_, [&](int64_t first, int64_t stop, int, double *sums) {
      for (int64_t i = first; i < stop && setup_.rarity; i++)
        add_squares(rows_[i], setup_.table + i * K_, sums, stride);
    });
    std::copy(sums_.begin(), sums_.end(), narrow_sums_.begin());
    renew(coef_, adaptation, 0, stride);
    if (!setup_.has_intercept) return;
    std::fill_n(sums_.begin(), K_, 0.0);
    for (int64_t i = 0; i < rows_.count; i++)
      for (int k = 0; k < K_; k++) sums_[k] += std::abs(setup_.table[i * K_ + k]);
    std::copy_n(sums_.begin(), K_, narrow_sums_.begin());
    renew(intercept_, adaptation, width, K_);
  }

  void write(Field field, const T *from) override {
    each_number(field, [=](int64_t place, T &number) { number = from[place]; });
  }
  void read(Field field, T *to) override {
    each_number(field, [=](int64_t place, T &number) { to[place] = number; });
  }
  void set_average_weight(double weight) override {
    coef_.total_weight = intercept_.total_weight = weight;
  }

 private:
  const Setup<T> setup_;
  const Rows<T> &rows_;
  const int K_;
  Columns<L> coef_;
  Columns<Layout<T, typename L::Y>> intercept_;
  Draws draws_;
  Sample<T> sample_;
  std::vector<Sample<T>> sides_;  // The two rows of a pair.
  Sample<T> sign_;                // The intercept is a column that holds each sample's sign.
  Scores<T> z_, b_;
  Factors<T> factors_;
  Outputs<T> d_, moments_;
  LargeVector<int32_t> latest_;  // Each row's last place in the batch.
  std::vector<double> sums_;
  std::vector<T> narrow_sums_;
  Step<T> step_ = {};
  int64_t unflushed_ = 0;  // Entries since the last flush.

  // The present sample.
  int64_t i_ = 0;
  T weight_ = 1, importance_ = 1, share_ = 1;  // Its share of the batch includes its importance.
  T table_share_ = 0;                          // 1/n, or 0 if its row comes again in the batch.
  T fresh_ = 0;                                // 1 while SSAG's running mean takes samples in.

  template <Expansion expansion> void take_steps(const Pace<T> &pace) {
    const int64_t batch = setup_.batch;
    for (int64_t t = 0; t < pace.count; t++) {  // Line 3.
      const T dither = (uniform<T>(stream(0, uint32_t(pace.first + t))) - T(0.5)) * T(0x1p-23);
      step_ = {pace.rates[t], pace.decays[t], setup_.averages ? pace.weights[t] : 0, dither};
      const int64_t first = t * batch, stop = std::min(first + batch, pace.samples);
      const T share = T(1) / batch, gain = T(batch) / (stop - first);  // A last batch may be short.
      if (setup_.method == Method::kSSAG) begin_ssag(pace.first + t);
      if (!latest_.empty())
        for (int64_t s = first; s < stop; s++) latest_[draws_.ids[s]] = s;

      for (int64_t s = first; s < stop; s++) {
        prefetch(s);
        read<expansion>(s, share, gain);  // Lines 4 and 5: draw i, and x̂ ← ψ(x_i, ξ).
        score<expansion>(s);
        if (expansion != Expansion::kNone) taylor_saga<expansion>();
        else if (setup_.method == Method::kSSAGA) ssaga();
        else if (setup_.method == Method::kSSAG) ssag();
        else if (setup_.method == Method::kSGD) sgd();
        if (setup_.method == Method::kSMISO) smiso();
        else coef_.template add<expansion>(sample_, factors_, share, step_, rows_[ahead(s + 1)]);
        if (setup_.has_intercept) intercept_.template add<expansion>(sign_, factors_, share, step_);
      }
      finish_step();  // Line 8: θ ← θ − η·v.
      if (setup_.method == Method::kSSAG) end_ssag(pace.betas[t]);
    }
  }

  void sgd() {
    find_slopes();
    for (int k = 0; k < K_; k++) factors_.noisy[0][k] = share_ * d_[k];
  }

  // Algorithm 1. `mean` is x̃ and κ is a, or they are the running sum of x̂ and a/t.
  void begin_ssag(int64_t count) {
    const T t = setup_.running_steps ? std::min(count + 1, setup_.running_steps) : 1;
    for (int k = 0; k < K_; k++) coef_.kappa[k] = intercept_.kappa[k] = ssag_coefficient(k) / t;
    fresh_ = factors_.mean_is_of_noisy = count < setup_.running_steps;
    std::fill(moments_.begin(), moments_.end(), T(0));
  }

  void ssag() {
    find_slopes();  // Line 6: d ← φ′(x̂ᵀθ).
    const T sign = setup_.has_intercept * sign_.clean[0];
    const T norm = importance_ * share_ * (sample_.squared_norm() + sign * sign);
    for (int k = 0; k < K_; k++) {
      factors_.mean[k] = fresh_ * share_;
      // Line 7: v ← (d − a)·x̂ + a·x̃ + λθ.
      factors_.noisy[0][k] = share_ * (d_[k] - ssag_coefficient(k) + fresh_ * coef_.kappa[k]);
      moments_[k] += d_[k] * norm;
    }
    moments_[K_] += norm;
  }

  // Line 9: ã ← (1 − β)·ã + β·d·‖x̂‖², s ← (1 − β)·s + β·‖x̂‖², and a ← ã/s.
  void end_ssag(T beta) {
    for (int k = 0; k <= K_; k++)
      setup_.statistics[k] += beta * (moments_[k] - setup_.statistics[k]);
  }
  T ssag_coefficient(int k) const {
    return setup_.statistics[k] / (setup_.statistics[K_] > 0 ? setup_.statistics[K_] : 1);
  }

  // Algorithm 2. `mean` is m, and κ is 1.
  void ssaga() {
    find_slopes();  // Line 6: d ← φ′(x̂ᵀθ).
    T *a = setup_.table + i_ * K_;
    for (int k = 0; k < K_; k++) {
      factors_.noisy[0][k] = share_ * (d_[k] - a[k]);    // Line 7: v ← (d − a_i)·x̂ + m + λθ.
      factors_.mean[k] = table_share_ * (d_[k] - a[k]);  // Line 9: m ← m + (d − a_i)·x_i/n.
      if (table_share_ != 0) a[k] = d_[k];               // Line 10: a_i ← d.
    }
  }

  // S-SAGA on the smoothed slope d₀, and what the noise leaves beyond its expansion.
  template <Expansion expansion> void taylor_saga() {
    const bool is_second_order = setup_.refines && setup_.loss.kind == Loss<T>::kLogistic;
    if (is_softmax()) expand_softmax<expansion>();
    else expand(is_second_order);
    T *a = setup_.table + i_ * K_, share = is_second_order ? kInnovation * share_ : share_;
    for (int k = 0; k < K_; k++) {
      factors_.clean[k] = share * (d_[k] - a[k]);
      factors_.mean[k] = table_share_ * (d_[k] - a[k]);
      if (table_share_ != 0) a[k] = d_[k];
    }
  }

  // z_i ← (1 − α)·z_i − (α/λ)·d·x̂, with α the rate.
  void smiso() {
    if constexpr (kLanes<typename L::V> == 1) {
      find_slopes();
      const auto &l2 = setup_.regulariser.l2;
      const T rate = table_share_ != 0 ? step_.rate : 0, unit = l2.varies() ? 1 : 1 / *l2.at(0);
      T *z = setup_.table + (setup_.is_dense() ? i_ * rows_.width : rows_.start(i_)) * K_;
      coef_.add_to_mean(sample_, step_, [&](int64_t e, int k) {
        T move = -rate * (z[e * K_ + k] + unit * d_[k] * sample_.noisy[0][e]);
        return z[e * K_ + k] += move, table_share_ * move;
      });
    }
  }

  // Sets d₀ in `d_`, and the factors of x̂ and of the noise's moments.
  void expand(bool is_second_order) {
    const T share = share_ * weight_;
    for (int k = 0; k < K_; k++) {
      const T noisy = z_.noisy[0][k], noise = noisy - z_.clean[k], variance = z_.variance[k];
      auto [d0, h, third] = setup_.loss.smoothed(z_.clean[k], variance, target(k), ceiling());
      const T q = is_second_order ? third : 0;
      T rest = setup_.loss.slope(noisy, target(k), ceiling()) - d0 - h * noise;
      if (is_second_order) rest -= q * (noise * noise - variance);
      d_[k] = weighted(weight_, d0), factors_.noisy[0][k] = weighted(share, rest);
      factors_.variance[k] = weighted(share, h), factors_.skew[k] = share * q;
    }
  }

  // The same with softmax's whole Hessian k·(diag p − p·pᵀ), or with its diagonal, enlarged.
  template <Expansion expansion> void expand_softmax() {
    constexpr bool kIsWhole = expansion == Expansion::kSoftmax;
    const T share = share_ * weight_, label = target(0);
    const T *clean = z_.clean.data(), *variances = z_.variance.data();
    T *p = factors_.chances.data(), *h = factors_.variance.data(), *d = d_.data(), variance = 0;
#pragma omp simd reduction(+ : variance)
    for (int k = 0; k < K_; k++) variance += variances[k];
    const T scale = probit_scale(variance / K_), enlarged = T(K_) / (K_ - 1);
    softmax(clean, scale, K_, p);
#pragma omp simd
    for (int k = 0; k < K_; k++) {
      d[k] = weight_ * (p[k] - (label == T(k)));
      h[k] = share * scale * p[k] * (kIsWhole ? 1 : (1 - p[k]) * enlarged);
    }
    for (int c = 0; c < copies_of(expansion); c++) {
      const T *noisy = z_.noisy[c].data();
      T *rest = factors_.noisy[c].data(), shared = 0;
      softmax(noisy, T(1), K_, rest);
#pragma omp simd reduction(+ : shared)
      for (int k = 0; k < K_; k++) shared += kIsWhole * p[k] * (noisy[k] - clean[k]);
#pragma omp simd
      for (int k = 0; k < K_; k++)
        rest[k] = (share * (rest[k] - p[k]) - h[k] * (noisy[k] - clean[k] - shared)) /
                  copies_of(expansion);
    }
  }

  // Sets `d_` to w·φ′(x̂ᵀθ).
  void find_slopes() {
    if (is_softmax()) softmax(z_.noisy[0].data(), T(1), K_, d_.data());
    for (int k = 0; k < K_; k++)
      d_[k] = is_softmax()
                  ? weight_ * (d_[k] - (target(0) == T(k)))
                  : weighted(weight_, setup_.loss.slope(z_.noisy[0][k], target(k), ceiling()));
  }

  bool is_softmax() const { return setup_.loss.kind == Loss<T>::kSoftmax; }
  T target(int k) const { return setup_.targets[is_softmax() ? i_ : i_ * K_ + k]; }
  T ceiling() const { return setup_.ceilings ? setup_.ceilings[i_] : T(kInfinity); }
  T sign_of(int64_t i) const { return setup_.loss.is_of_margin() ? setup_.targets[i] : 1; }
  // A row without weight may have overflowed.
  static T weighted(T weight, T x) { return weight == 0 ? 0 : weight * x; }

  // Reads sample s, with the labels folded into its rows. A pair is the sum of its two.
  template <Expansion expansion> void read(int64_t s, T share, T importance) {
    const int64_t sides = setup_.pool.sides;
    T sign = 0;
    weight_ = 1, importance_ = importance;
    for (int64_t side = 0; side < sides; side++) {
      i_ = draws_.ids[s * sides + side];
      Sample<T> &sample = sides == 1 ? sample_ : sides_[side];
      sample.read(rows_, i_, sign_of(i_), setup_.is_dense());
      sample.template perturb<expansion>(setup_.noise, draws_.seeds[s * sides + side]);
      sign += sign_of(i_);
      if (setup_.weights) weight_ *= setup_.weights[i_];
      if (setup_.importance) importance_ *= setup_.importance[i_];
    }
    if (sides == 2) sample_.add(sides_[0], sides_[1], kIsDense);
    sign_.clean[0] = sign;
    for (int c = 0; c < copies_of(expansion); c++) sign_.noisy[c][0] = sign;
    share_ = share * importance_, unflushed_ += sample_.length;
    table_share_ = latest_.empty() || latest_[i_] == s ? T(1) / rows_.count : 0;
  }

  template <Expansion expansion> void score(int64_t s) {
    coef_.template score<expansion>(sample_, z_);
    if (!setup_.has_intercept && !setup_.offsets) return;
    intercept_.template score<Expansion::kNone>(sign_, b_);
    T *shifts = b_.noisy[0].data();
    for (int64_t side = 0; side < setup_.pool.sides && setup_.offsets; side++) {
      const int64_t i = draws_.ids[s * setup_.pool.sides + side];
      for (int k = 0; k < K_; k++)
        shifts[k] += sign_of(i) * setup_.offsets[setup_.offsets_by_output ? i * K_ + k : i];
    }
    for (int k = 0; k < K_; k++) {
      for (int c = 0; c < copies_of(expansion); c++) z_.noisy[c][k] += shifts[k];
      if (expansion != Expansion::kNone) z_.clean[k] += shifts[k];
    }
  }

  void finish_step() {
    if (setup_.rule == Rule::kMetric) {  // The steps are those of θ and of b + centreᵀθ.
      T *slopes = d_.data(), *moves = b_.clean.data();
      for (int k = 0; k < K_; k++) slopes[k] = intercept_.slope(k);
      coef_.finish(step_, this->metric, slopes, moves);
      for (int k = 0; k < K_; k++)
        moves[k] =
            setup_.has_intercept * (-step_.rate * this->metric.intercept * slopes[k] - moves[k]);
      return intercept_.finish(step_, b_.clean);
    }
    coef_.finish(step_);
    if (setup_.has_intercept) intercept_.finish(step_);
    // A flush visits every column, so it waits until the steps have done several times as much.
    if (setup_.rule == Rule::kScaled &&
        (coef_.has_faded() || unflushed_ > std::max<int64_t>(8 * rows_.width, 1 << 14)))
      coef_.flush(step_.dither), unflushed_ = 0;
  }

  // The row of a later sample.
  int64_t ahead(int64_t s, int side = 0) const {
    return draws_.ids[std::min<int64_t>(s * setup_.pool.sides + side, draws_.ids.size() - 1)];
  }

  // Rows come in a random order. A read that depends on another is asked for a few samples later.
  NOISYVR_INLINE void prefetch(int64_t s) const {
    for (uint32_t side = 0; side < setup_.pool.sides; side++) {
      const int64_t far = ahead(s + 12, side);
      if (rows_.starts) __builtin_prefetch(rows_.starts + far);
      __builtin_prefetch(setup_.targets + (is_softmax() ? far : far * K_));
      if (setup_.weights) __builtin_prefetch(setup_.weights + far);
      if (setup_.importance) __builtin_prefetch(setup_.importance + far);
      if (setup_.table && setup_.method != Method::kSMISO) prefetch(setup_.table + far * K_, K_);
      // Rows are read in whole vectors. `Columns::add` fetches the rest of a long dense one.
      Row<T> row = rows_[ahead(s + 6, side)];
      const int64_t room = (row.length + kLanes<Vector<T>> - 1) & -kLanes<Vector<T>>;
      prefetch(row.x, row.columns ? room : std::min<int64_t>(room, 64));
      if (row.columns) prefetch(row.columns, room);
    }
  }
  template <class Element>
  static NOISYVR_INLINE void prefetch(const Element *first, int64_t count) {
    // The first three lines need no loop, whose end the processor would often guess wrongly.
    const int64_t line = 64 / sizeof(Element), last = std::max<int64_t>(count - 1, 0);
    for (int64_t e : {int64_t(0), std::min(line, last), last}) __builtin_prefetch(first + e);
    for (int64_t e = 2 * line; e < last; e += line) __builtin_prefetch(first + e);
  }

  void add_squares(Row<T> row, const T *slopes, double *__restrict sums, int64_t stride) const {
    if (kLanes<typename L::X> == 1)
      return row.each([&](int64_t j, double x) {
        for (int k = 0; k < K_; k++) sums[j * stride + k] += x * x * std::abs(slopes[k]);
      });
    for (int k = 0; k < K_; k++)
      row.each([&, size = double(std::abs(slopes[k]))](int64_t j, double x) {
        sums[k * stride + j] += x * x * size;
      });
  }

  template <class Own>
  void renew(Columns<Own> &part, const Adaptation<T> &from, int64_t first, int64_t stride) {
    using V = typename Own::V;
    const ByColumn<T> stiffness(from.stiffness + first, part.width);
    const ByColumn<T> squares(from.squares + first, part.width);
    const ByColumn<T> entries(from.entries + first, part.width);
    part.renew_stiffness(narrow_sums_.data(), stride, [&](int64_t j, V sums) NOISYVR_INLINE {
      auto square = part.get(squares, j), count = part.get(entries, j);
      auto by_sum = count / (T(rows_.count) * (square > 0 ? square : square + 1));
      V slope = (by_sum * sums + from.mean_slope) * (1 / (count + 1));
      V share = clip(root(2 * slope), from.least_share - V{}, splat<V>(1));
      return part.get(stiffness, j) * from.row_share * share;
    });
  }

  // Calls `visit(place, number)` on a field of each coefficient, and then of the intercept.
  template <class Visit> void each_number(Field field, Visit visit) {
    if (field >= Field::kAverage && !setup_.averages) return;
    for (int64_t j = 0; j < rows_.width; j++)
      for (int k = 0; k < K_; k++) visit(j * K_ + k, coef_.number(j, k, field));
    for (int k = 0; k < K_; k++) visit(rows_.width * K_ + k, intercept_.number(0, k, field));
  }
};

// The run whose vectors suit the rows. S-MISO's table has an order of its own, so it takes none.
template <class T> std::unique_ptr<Run<T>> make_run(const Setup<T> &setup) {
  if (setup.method != Method::kSMISO) {
    if (setup.is_dense()) return std::make_unique<RunOf<AlongColumns<T>>>(setup);
    if (setup.outputs > 1) return std::make_unique<RunOf<AlongOutputs<T>>>(setup);
    if constexpr (kIsFloat<T>) return std::make_unique<RunOf<AlongEntries>>(setup);
  }
  return std::make_unique<RunOf<OneByOne<T>>>(setup);
}

}  // namespace NOISYVR_WIDTH
