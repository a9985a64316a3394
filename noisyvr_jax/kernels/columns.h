// The coefficients of a run of epochs, and how a step changes them at the cost of its entries.
//
// A step goes along v = g + κ·mean + λθ, where g is as sparse as the batch. See "Lazy steps",
// "Steps on the touched columns" and "Dense steps" in the derivations.
#pragma once

#include "samples.h"
#include "table.h"

namespace NOISYVR_WIDTH {

enum class Rule {
  kScaled,    // θ = α·coef + β·mean, so that α and β take the dense part of every step.
  kByColumn,  // Each touched column takes its own step, with the dense part `rarity` times over.
  kMetric,    // Every column moves, by the inverse of a metric.
  kMean,      // θ is the proximal map of the mean, as in S-MISO.
};

// Numbers that a sample has for each output, with room for whole vectors.
template <class T> struct Outputs : std::vector<T> {
  explicit Outputs(int count = 0) : std::vector<T>(count + kLanes<Vector<T>>) {}
};

// x̂ᵀθ for each copy of the noise, xᵀθ, and the variance of x̂ᵀθ.
template <class T> struct Scores {
  std::vector<Outputs<T>> noisy;
  Outputs<T> clean, variance;

  explicit Scores(int count) : noisy(kCopies, Outputs<T>(count)), clean(count), variance(count) {}
};

// What a sample adds to a column whose noise has the variance V:
//
//   g    += noisy·x̂ + clean·x + V·(variance·(θ − chancesᵀθ) + skew·(the noise's skew)·θ²)
//   mean += mean·x, or mean·x̂ if that is a running mean of the features
template <class T> struct Factors : Scores<T> {
  Outputs<T> skew, chances, mean;
  bool mean_is_of_noisy = false;

  explicit Factors(int count) : Scores<T>(count), skew(count), chances(count), mean(count) {}
};

// Which step this is: as in `Pace` of the Python, and a number in ±2⁻²⁴ for `stepped`.
template <class T> struct Step {
  T rate, decay, weight, dither;
};

template <class T> struct Regulariser {
  ByColumn<T> l2, l1, lower{T(-kInfinity)}, upper{T(kInfinity)};
  bool has_kinks = false;
};

// The inverse of a metric: diag(`diagonal`) − factorsᵀ·factors, on rows less their `centre`.
template <class T> struct InverseMetric {
  static constexpr int kMostFactors = 16;
  ByColumn<T> centre, diagonal;
  std::vector<ByColumn<T>> factors;
  T intercept = 0;
};

// θ + change. In float32 it is rounded without bias, so that a tiny `l2` still acts.
template <class V> V stepped(V theta, V change, Scalar<V> dither) {
  if constexpr (!kIsFloat<V>) return theta + change;
  V power = bit_cast<V>(bit_cast<Bits<V>>(theta) & 0x7F800000u);
  return theta + (change + dither * (change == 0 ? V{} : power));
}

enum class Field { kCoef, kMean, kLag, kStiffness, kAverage, kResidual };

template <class L> class Columns {
  using T = typename L::T;
  using X = typename L::X;
  using Y = typename L::Y;
  using V = typename L::V;
  static constexpr int kStep = kLanes<X>;

  // A block's fields are coef, mean, lag and stiffness. With W the sum of the averaging weights
  // since the last flush, W·θ + lag is the weighted sum of θ's values since then.
  using Block = std::array<V, 4>;
  // What a batch adds to g and to the mean, and the share of its samples with an entry here.
  struct Change {
    V grad, mean, share;
  };

 public:
  const int64_t width;
  const int outputs;
  const Rule rule;
  Regulariser<T> regulariser;
  ByColumn<T> rarity{1};
  bool skips_zeros = false;
  Outputs<T> kappa;
  double total_weight = 0;  // That of the average.

  // Unless steps have a `single` sample, their changes are summed first.
  Columns(int64_t width, int outputs, Rule rule, bool single, bool averages)
      : width(width),
        outputs(outputs),
        rule(rule),
        kappa(outputs),
        parts_((outputs - 1) / kLanes<Y> + 1),
        single_(single && rule != Rule::kMetric),
        lists_(!L::kIsDense && !single_ && rule != Rule::kMetric && width > 1),
        blocks_(width, parts_),
        pending_(single_ || lists_ ? 0 : width, parts_),
        average_(averages ? width : 0, parts_),
        slots_(lists_ ? width : 0),
        listed_(kStep, width),
        beta_(outputs),
        beta_sum_(outputs),
        narrow_beta_(outputs),
        narrow_beta_sum_(outputs) {
    // Lanes that only fill a vector step on the spare column, and would divide zero by zero there.
    for (int64_t j = 0; j < blocks_.columns(); j += kStep)
      for (int part = 0; part < parts_; part++)
        blocks_.view().write(j, part, {V{}, V{}, V{}, splat<V>(1)});
  }

  T &number(int64_t j, int k, Field field) {
    if (field < Field::kAverage) return blocks_.number(j, k, int(field));
    return average_.number(j, k, field == Field::kResidual);
  }

  template <Expansion expansion> void score(const Sample<T> &sample, Scores<T> &out) {
    constexpr int kNoisy = copies_of(expansion);
    const bool is_scaled = expansion == Expansion::kNone && rule == Rule::kScaled;
    const auto blocks = blocks_.view();
    for (int part = 0; part < parts_; part++) {
      V noisy[kNoisy] = {}, clean = {}, variance = {};
      each_entry(sample, sample.columns.data(), [&](int64_t e, auto where) NOISYVR_INLINE {
        const Block block = blocks.read(where, part);
        V theta = is_scaled ? T(alpha_) * block[0] + of(narrow_beta_, part) * block[1] : block[0];
        for (int c = 0; c < kNoisy; c++) noisy[c] += load<X>(&sample.noisy[c][e]) * theta;
        if (expansion == Expansion::kNone) return;
        clean += load<X>(&sample.clean[e]) * theta;
        variance += load<X>(&sample.variance[e]) * (theta * theta);
      });
      const int k = part * kLanes<Y>;
      for (int c = 0; c < kNoisy; c++) store(over_columns(noisy[c]), &out.noisy[c][k]);
      if (expansion == Expansion::kNone) continue;
      store(over_columns(clean), &out.clean[k]), store(over_columns(variance), &out.variance[k]);
    }
  }

  // Takes in a sample that is `share` of its batch. Meanwhile it fetches for the `next` row.
  template <Expansion expansion>
  void add(const Sample<T> &sample, const Factors<T> &factors, T share, const Step<T> &step,
           Row<T> next = {}) {
    if (expansion == Expansion::kSoftmax) find_shared_parts(sample, factors.chances);
    if (!L::kIsDense && (!next.columns || blocks_.bytes() < (1 << 20))) next.length = 0;
    take(sample, step, next,
         [&](int part) NOISYVR_INLINE { return changes<expansion>(sample, factors, share, part); });
  }

  // The same under `Rule::kMean`: `gain(entry, output)` is what the mean gains.
  template <class Gain> void add_to_mean(const Sample<T> &sample, const Step<T> &step, Gain gain) {
    take(sample, step, {}, [&](int part) {
      return [=](int64_t e, V) { return Change{V{}, gain(e, part) - V{}, V{}}; };
    });
  }

  // Ends a step, whose samples have all been added.
  void finish(const Step<T> &step) {
    if (single_) return;
    advance(step);
    const int64_t count = lists_ ? listed_.size() : width;
    if (lists_) listed_.resize(count + kStep, width);
    const auto blocks = blocks_.view(), pending = pending_.view();
    for (int part = 0; part < parts_; part++)
      with_rule(part, step, [&](auto move) NOISYVR_INLINE {
        auto settle = [&](int64_t slot, auto where) NOISYVR_INLINE {
          Block block = blocks.read(where, part), sums = pending.read(slot, part);
          move(where, block, Change{sums[0], sums[1], sums[2]});
          blocks.template write<3>(where, part, block), pending.template write<3>(slot, part, {});
        };
        for (int64_t slot = 0; slot < count; slot += kStep)
          if (lists_) settle(slot, where_of(listed_.data(), slot));
          else settle(slot, slot);
      });
    for (int64_t slot = kStep; slot < count && lists_; slot++) slots_[listed_[slot]] = 0;
    listed_.resize(kStep);
  }

  // `finish` under `Rule::kMetric`. `intercept_slopes` are the intercept's v. `shifts` is set to
  // the change in centreᵀθ.
  void finish(const Step<T> &step, const InverseMetric<T> &metric, const T *intercept_slopes,
              T *shifts) {
    advance(step);
    const auto blocks = blocks_.view(), pending = pending_.view();
    const int rank = metric.factors.size();
    for (int part = 0; part < parts_; part++) {
      const Y own_kappa = of(kappa, part), slope = load<Y>(intercept_slopes + part * kLanes<Y>);
      V along[InverseMetric<T>::kMostFactors] = {}, shift = {};
      for (int64_t j = 0; j < width; j += kStep) {
        Block block = blocks.read(j, part), sums = pending.read(j, part);
        V v = sums[0] + get(regulariser.l2, j) * block[0] + own_kappa * block[1] -
              get(metric.centre, j) * slope;
        sums[0] = is_column(j) ? v : V{}, pending.template write<1>(j, part, sums);
        for (int r = 0; r < rank; r++) along[r] += get(metric.factors[r], j) * sums[0];
      }
      for (int r = 0; r < rank; r++) along[r] = over_columns(along[r]) - V{};
      for (int64_t j = 0; j < width; j += kStep) {
        Block block = blocks.read(j, part), sums = pending.read(j, part);
        V move = get(metric.diagonal, j) * sums[0], old = block[0];
        for (int r = 0; r < rank; r++) move -= get(metric.factors[r], j) * along[r];
        V length = step.rate * get(metric.diagonal, j) - V{};
        V moved = proximal(j, old, -step.rate * move, length, step.dither);
        set(block, is_column(j) ? moved : old, sums[1], weight_sum_);
        shift += get(metric.centre, j) * (block[0] - old);
        blocks.template write<3>(j, part, block), pending.template write<2>(j, part, {});
      }
      store(over_columns(shift), shifts + part * kLanes<Y>);
    }
  }

  // For the intercept under `Rule::kMetric`: its v, and then its step.
  T slope(int k) { return pending_.number(0, k, 0) + kappa[k] * number(0, k, Field::kMean); }
  void finish(const Step<T> &step, const Outputs<T> &moves) {
    advance(step);
    change_blocks([&, pending = pending_.view()](int64_t j, int part, Block &block) {
      set(block, block[0] + of(moves, part), pending.read(j, part)[1], weight_sum_);
      pending.write(j, part, {});
    });
  }

  // Whether α is so small that dividing by it would magnify rounding errors.
  bool has_faded() const { return std::abs(alpha_) < (kIsFloat<T> ? 0x1p-3 : 0x1p-7); }

  // Moves α and β into the coefficients, and their past values into the average.
  void flush(T dither) {
    total_weight += weight_sum_;
    const T weight = weight_sum_, share = total_weight > 0 ? 1 / total_weight : 0;
    const T alpha_sum = rule == Rule::kScaled ? alpha_sum_ : weight_sum_, shrink = alpha_ - 1;
    if (rule == Rule::kScaled || weight != 0)
      change_blocks(
          [&, average = average_.view()](int64_t j, int part, Block &block) NOISYVR_INLINE {
            auto &[coef, mean, lag, stiffness] = block;
            if (weight != 0) {  // Kahan's sum, so that the average still moves after 10⁸ steps.
              auto [value, residual] = average.read(j, part);
              V past = alpha_sum * coef + of(narrow_beta_sum_, part) * mean + lag;
              V move = (past - weight * value - weight * residual) * share + residual;
              average.write(j, part, {value + move, move - (value + move - value)});
            }
            coef = stepped(coef, shrink * coef + of(narrow_beta_, part) * mean, dither), lag = V{};
          });
    alpha_ = 1, alpha_sum_ = weight_sum_ = 0;
    for (int k = 0; k < outputs; k++)
      narrow_beta_[k] = narrow_beta_sum_[k] = beta_[k] = beta_sum_[k] = 0;
  }

  // After a flush: takes from each column what all its outputs share, as the scan does.
  void level(bool has_l1) {
    const auto blocks = blocks_.view();
    for (int64_t j = 0; j < width; j += kStep) {
      V total = {}, least = splat<V>(kInfinity), most = -least;
      for (int part = 0; part < parts_; part++) {
        V theta = blocks.read(j, part)[0];
        auto real = is_output(part);
        total += real ? theta : V{};
        least = real & (theta < least) ? theta : least, most = real & (theta > most) ? theta : most;
      }
      X shift = over_outputs(total) / T(outputs);
      if (regulariser.has_kinks) {
        X low = -highest(-least), high = highest(most);
        shift = clip(has_l1 ? clip(X{}, low, high) : shift, high - get(regulariser.upper, j),
                     low - get(regulariser.lower, j));
      }
      for (int part = 0; part < parts_; part++) {
        Block block = blocks.read(j, part);
        block[0] -= is_output(part) ? shift - V{} : V{}, blocks.template write<1>(j, part, block);
      }
    }
  }

  // Sets each stiffness to λ + `renewed(j, sums)`, where `sums` holds the outputs' sums for the
  // columns from j on. It is laid out as the outputs are in a block, or for dense rows by output.
  template <class Renew> void renew_stiffness(const T *sums, int64_t stride, Renew renewed) {
    change_blocks([&](int64_t j, int part, Block &block) NOISYVR_INLINE {
      V own = load<V>(sums + (kStep > 1 ? part * stride + j : j * stride + part * kLanes<Y>));
      block[3] = is_column(j) ? renewed(j, own) + get(regulariser.l2, j) : block[3];
    });
  }

  static NOISYVR_INLINE X get(const ByColumn<T> &values, int64_t j) {
    return load<X>(values.at(j));
  }
  static NOISYVR_INLINE X get(const ByColumn<T> &values, const uint32_t *list) {
    return values.varies() ? gathered(values.at(0), list, std::make_index_sequence<kStep>{})
                           : get(values, int64_t(0));
  }

 private:
  const int parts_;  // Blocks along the outputs.
  const bool single_, lists_;
  Table<L, 4> blocks_;
  // A batch's changes: by column, or if it `lists_` its columns, by their slots in that list. The
  // first slots stand for the lanes that only fill a vector.
  Table<L, 4> pending_;
  Table<Layout<X, Y>, 2> average_;
  LargeVector<uint32_t> slots_;
  std::vector<uint32_t> listed_, entry_slots_;
  std::vector<T> shared_;  // chancesᵀθ for each entry.

  // α, β and the weighted sums of their past values. float32 would round 1 − ηλ to 1.
  double alpha_ = 1, alpha_sum_ = 0, weight_sum_ = 0;
  std::vector<double> beta_, beta_sum_;
  Outputs<T> narrow_beta_, narrow_beta_sum_;

  static Y of(const Outputs<T> &values, int part) { return load<Y>(&values[part * kLanes<Y>]); }

  template <size_t... k>
  static NOISYVR_INLINE X gathered(const T *values, const uint32_t *list,
                                   std::index_sequence<k...>) {
    return X{values[list[k]]...};
  }

  static Y over_columns(V v) {
    if constexpr (kStep > 1) return sum(v);
    else return v;
  }
  static X over_outputs(V v) {
    if constexpr (kStep > 1) return v;
    else return sum(v);
  }
  static X highest(V v) {
    if constexpr (kLanes<Y> > 1) return largest(v);
    else return v;
  }

  // False in the lanes that only fill a block.
  auto is_column([[maybe_unused]] int64_t j) const {
    if constexpr (kStep > 1) return iota<V>() < T(width - j);
    else return true;
  }
  auto is_output([[maybe_unused]] int part) const {
    if constexpr (kLanes<Y> > 1) return iota<V>() < T(outputs - part * kLanes<Y>);
    else return V{} == 0;
  }

  // Calls `change(j, part, block)` on every block.
  template <class Visit> NOISYVR_INLINE void change_blocks(Visit change) {
    const auto blocks = blocks_.view();
    for (int64_t j = 0; j < width; j += kStep)
      for (int part = 0; part < parts_; part++) {
        Block block = blocks.read(j, part);
        change(j, part, block), blocks.write(j, part, block);
      }
  }

  // The columns of the entries from e on, as a table takes them.
  static NOISYVR_INLINE auto where_of([[maybe_unused]] const uint32_t *list, int64_t e) {
    if constexpr (L::kGathers) return list + e;
    else return L::kIsDense ? e : int64_t(list[e]);
  }

  template <class Visit>
  static NOISYVR_INLINE void each_entry(const Sample<T> &sample, const uint32_t *list,
                                        Visit visit) {
    for (int64_t e = 0, length = sample.length; e < length; e += kStep) visit(e, where_of(list, e));
  }

  void find_shared_parts(const Sample<T> &sample, const Outputs<T> &chances) {
    shared_.resize(sample.clean.size());
    const auto blocks = blocks_.view();
    each_entry(sample, sample.columns.data(), [&](int64_t e, auto where) NOISYVR_INLINE {
      V total = {};
      for (int part = 0; part < parts_; part++)
        total += of(chances, part) * blocks.read(where, part)[0];
      store(over_outputs(total), &shared_[e]);
    });
  }

  // The function from an entry and its θ to the `Change` that `Factors` describes.
  template <Expansion expansion>
  NOISYVR_INLINE auto changes(const Sample<T> &sample, const Factors<T> &factors, T share,
                              int part) const {
    constexpr int kNoisy = copies_of(expansion);
    std::array<Y, kNoisy> by_noisy;
    std::array<const T *, kNoisy> noisy;
    for (int c = 0; c < kNoisy; c++)
      by_noisy[c] = of(factors.noisy[c], part), noisy[c] = sample.noisy[c].data();
    const Y by_clean = of(factors.clean, part), by_variance = of(factors.variance, part);
    const Y by_skew = of(factors.skew, part), by_mean = of(factors.mean, part);
    const T *clean = sample.clean.data(), *variance = sample.variance.data();
    const T *skew = sample.skew.data(), *shared = shared_.data();
    const T *averaged = factors.mean_is_of_noisy ? noisy[0] : clean;
    const V present = share - V{}, absent = skips_zeros ? V{} : present;
    return [=](int64_t e, V theta) NOISYVR_INLINE {
      V grad = load<X>(noisy[0] + e) * by_noisy[0];
      for (int c = 1; c < kNoisy; c++) grad += load<X>(noisy[c] + e) * by_noisy[c];
      if constexpr (expansion != Expansion::kNone) {
        V pull = expansion == Expansion::kSoftmax
                     ? by_variance * (theta - load<X>(shared + e))
                     : (by_variance + by_skew * (load<X>(skew + e) * theta)) * theta;
        grad += load<X>(clean + e) * by_clean + load<X>(variance + e) * pull;
      }
      // Sparse rows store no zeros.
      if constexpr (L::kIsDense)
        return Change{grad, load<X>(averaged + e) * by_mean,
                      load<X>(clean + e) != 0 ? present : absent};
      else return Change{grad, load<X>(averaged + e) * by_mean, present};
    };
  }

  // Steps on the sample's columns, or adds its changes to those of the batch.
  template <class Changes>
  NOISYVR_INLINE void take(const Sample<T> &sample, const Step<T> &step, const Row<T> next,
                           Changes changes_of) {
    if (single_) advance(step);
    if (lists_) list(sample);
    const auto blocks = blocks_.view(), pending = pending_.view();
    const uint32_t *columns = sample.columns.data(),
                   *slots = lists_ ? entry_slots_.data() : columns;
    for (int part = 0; part < parts_; part++) {
      // Fetches that come all at once would wait for each other, so each entry makes a few.
      auto prefetch = [&](int64_t first, int64_t stop) NOISYVR_INLINE {
        for (int64_t e = first; e < std::min(stop, next.length); e += L::kIsDense ? kStep : 1) {
          if (!L::kIsDense) blocks.prefetch(next.columns[e], part);
          if (part == 0) __builtin_prefetch(L::kIsDense ? next.x + e : rarity.at(next.columns[e]));
        }
      };
      const auto change_of = changes_of(part);
      if (single_) {
        with_rule(part, step, [&](auto move) NOISYVR_INLINE {
          each_entry(sample, columns, [&](int64_t e, auto where) NOISYVR_INLINE {
            Block block = blocks.read(where, part);
            move(where, block, change_of(e, block[0]));
            blocks.template write<3>(where, part, block), prefetch(e, e + kStep);
          });
        });
      } else {
        auto sum_changes = [&](auto fields) NOISYVR_INLINE {
          each_entry(sample, columns, [&](int64_t e, auto where) NOISYVR_INLINE {
            Change change = change_of(e, blocks.read(where, part)[0]);
            Block sums = pending.read(where_of(slots, e), part);
            sums[0] += change.grad, sums[1] += change.mean, sums[2] += change.share;
            pending.template write<fields()>(where_of(slots, e), part, sums),
                prefetch(e, e + kStep);
          });
        };
        if (rule == Rule::kMetric) sum_changes(std::integral_constant<int, 2>{});
        else sum_changes(std::integral_constant<int, 3>{});
      }
      prefetch((sample.length + kStep - 1) / kStep * kStep, next.length);
    }
  }

  // Gives each of the sample's columns a slot, unless it has one.
  void list(const Sample<T> &sample) {
    uint32_t count = listed_.size();
    listed_.resize(count + sample.length), entry_slots_.assign(sample.length + kStep, 0);
    for (int64_t e = 0; e < sample.length; e++) {
      uint32_t &slot = slots_[listed_[count] = sample.columns[e]];
      const bool is_new = slot == 0;
      entry_slots_[e] = slot = is_new ? count : slot, count += is_new;
    }
    listed_.resize(count);
    if (pending_.columns() < count + kStep) pending_.resize(2 * count);
  }

  // The part of a step that all columns share.
  void advance(const Step<T> &step) {
    weight_sum_ += step.weight;
    if (rule != Rule::kScaled) return;
    const double kept = 1 - double(step.rate) * *regulariser.l2.at(0);
    alpha_sum_ += step.weight * alpha_, alpha_ *= kept;
    for (int k = 0; k < outputs; k++) {
      narrow_beta_sum_[k] = beta_sum_[k] += step.weight * beta_[k];
      narrow_beta_[k] = beta_[k] = kept * beta_[k] - double(step.rate) * kappa[k];
    }
  }

  // Calls `use` with the function that makes a block take its `Change`.
  template <class Use> NOISYVR_INLINE void with_rule(int part, const Step<T> step, Use use) {
    const T weight = weight_sum_;
    if (rule == Rule::kByColumn) {
      const Y own_kappa = of(kappa, part);
      const X shared_l2 = get(regulariser.l2, int64_t(0));
      auto by_column = [&](auto is_plain) NOISYVR_INLINE {
        use([&](auto where, Block &block, const Change &change) NOISYVR_INLINE {
          auto [theta, mean, lag, stiffness] = block;
          const X l2 = is_plain() ? shared_l2 : get(regulariser.l2, where);
          V visits = change.share * get(rarity, where);
          V v = change.grad + visits * (l2 * theta + own_kappa * mean);
          // Shrinkage beyond one step's worth is implicit, so that a rare column cannot overshoot.
          V implicit = at_least(visits, splat<V>(1)) + (step.decay - 1);
          V length = step.rate / (stiffness + implicit * (step.rate * l2));
          V moved = is_plain() ? stepped(theta, -length * v, step.dither)
                               : proximal(where, theta, -length * v, length * visits, step.dither);
          set(block, moved, change.mean, weight);
        });
      };
      // Most runs have no kinks and one λ, and get a loop that need not look.
      if (regulariser.has_kinks || regulariser.l2.varies()) by_column(std::false_type{});
      else by_column(std::true_type{});
    } else if (rule == Rule::kScaled) {
      if constexpr (!L::kIsDense) {
        const T inverse = 1 / alpha_, by_grad = -step.rate * inverse, alpha_sum = alpha_sum_;
        const Y by_mean = -of(narrow_beta_, part) * inverse, beta_sum = of(narrow_beta_sum_, part);
        use([&](auto, Block &block, const Change &change) NOISYVR_INLINE {
          auto &[coef, mean, lag, stiffness] = block;
          V move = by_grad * change.grad + by_mean * change.mean;
          coef += move, mean += change.mean, lag -= alpha_sum * move + beta_sum * change.mean;
        });
      }
    } else if constexpr (kLanes<V> == 1) {
      use([&](auto where, Block &block, const Change &change) NOISYVR_INLINE {
        // Where each column has its own λ, the mean has not been divided by it.
        V inverse = 1 / get(regulariser.l2, where), mean = block[1] + change.mean;
        V theta = regulariser.l2.varies() ? mean * inverse : mean;
        set(block, proximal(where, theta, V{}, inverse, 0), change.mean, weight);
      });
    }
  }

  // θ + change, under L1's threshold for a step of this `length`, and within the bounds.
  template <class Where>
  NOISYVR_INLINE V proximal(Where where, V theta, V change, V length, T dither) const {
    if (!regulariser.has_kinks) return stepped(theta, change, dither);
    V free = theta + change, threshold = length * get(regulariser.l1, where);
    V moved = stepped(theta, change - clip(free, -threshold, threshold), dither);
    return clip(magnitude(free) <= threshold ? V{} : moved, get(regulariser.lower, where) - V{},
                get(regulariser.upper, where) - V{});
  }

  static NOISYVR_INLINE void set(Block &block, V theta, V gain, T weight_sum) {
    auto &[coef, mean, lag, stiffness] = block;
    lag -= weight_sum * (theta - coef), coef = theta, mean += gain;
  }
};

}  // namespace NOISYVR_WIDTH
