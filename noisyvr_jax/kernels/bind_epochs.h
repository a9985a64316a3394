// Hands a run of epochs to Python. `epochs/native.py` makes the arguments.
#pragma once

#include "arrays.h"
#include "epoch.h"

namespace NOISYVR_WIDTH {

// The place of a name among the `known` ones, as a value of an enum.
template <class Enum>
Enum named(const std::string &name, std::initializer_list<const char *> known) {
  auto found = std::find(known.begin(), known.end(), name);
  require(found != known.end(), ("The kernels do not know " + name + ".").c_str());
  return Enum(found - known.begin());
}

// Reads a dict of arguments, and keeps their arrays alive.
class Arguments {
 public:
  explicit Arguments(nb::dict given) : given_(given) {}

  template <class Value> Value value(const char *name) const {
    return nb::cast<Value>(given_[name]);
  }

  // Null for None. An array that is not `const` must be the caller's own, and not a converted copy.
  template <class T> T *array(const char *name, int64_t size, bool is_needed = false) {
    require(!is_needed || !given_[name].is_none(), "An array that the run needs is missing.");
    if (given_[name].is_none()) return nullptr;
    auto found = nb::cast<Out<T>>(given_[name], std::is_const_v<T>);
    held_.emplace_back(found);
    return sized(found, size);
  }

  int64_t size(const char *name) const {
    return given_[name].is_none() ? 0 : nb::cast<int64_t>(given_[name].attr("size"));
  }

  template <class T> ByColumn<T> by_column(const char *name, int64_t width) {
    const int64_t count = size(name) == 1 ? 1 : width;
    return {array<const T>(name, count, true), count};
  }

  // Row numbers.
  const int32_t *ids(const char *name, int64_t count, int64_t rows) {
    const int32_t *found = array<const int32_t>(name, size(name));
    require(size(name) >= count &&
                std::all_of(found, found + count, [=](int32_t id) { return id >= 0 && id < rows; }),
            "The pool lists rows that do not exist.");
    return found;
  }

 private:
  nb::dict given_;
  std::vector<nb::ndarray<nb::ro>> held_;
};

template <class T> Noise<T> noise_of(Arguments &from, int64_t width) {
  return {named<typename Noise<T>::Kind>(from.value<std::string>("noise"),
                                         {"NoneType", "Dropout", "Gaussian", "Poisson"}),
          from.by_column<T>("levels", width), from.array<const int32_t>("labels", width)};
}

template <class T> Loss<T> loss_of(Arguments &from) {
  return {named<typename Loss<T>::Kind>(from.value<std::string>("loss"),
                                        {"logistic", "smooth_hinge", "squared_hinge", "softmax",
                                         "squared", "huber", "log_link"}),
          from.value<T>("loss_setting")};
}

inline Pool pool_of(Arguments &from, int64_t n) {
  const uint32_t sides = from.size("pool_rows");
  require(sides == 1 || sides == 2, "A sample has one row or two.");
  Pool pool = {sides, from.array<const int32_t>("pool_rows", sides, true),
               from.array<const int32_t>("pool_sizes", sides, true), nullptr, nullptr};
  int64_t rows = 0, extras = 0;
  for (uint32_t side = 0; side < sides; side++) {
    require(pool.rows[side] > 0 && pool.sizes[side] >= pool.rows[side], "The pool is empty.");
    rows += pool.rows[side], extras += pool.sizes[side] - pool.rows[side];
  }
  require(rows <= n, "The pool lists rows that do not exist.");
  pool.extras = from.ids("extras", extras, n);
  if (sides == 2) pool.by_class = from.ids("by_class", rows, n);
  return pool;
}

template <class T> Setup<T> setup_of(const Rows<T> &rows, Arguments &from) {
  const int64_t n = rows.count, d = rows.width, K = from.value<int>("outputs");
  Setup<T> setup = {};
  setup.rows = &rows, setup.outputs = K, setup.batch = from.value<int32_t>("batch");
  require(K > 0 && setup.batch > 0, "A run needs an output, and a sample in each step.");

  setup.loss = loss_of<T>(from);
  setup.targets =
      from.array<const T>("targets", setup.loss.kind == Loss<T>::kSoftmax ? n : n * K, true);
  setup.weights = from.array<const T>("weights", n);
  setup.offsets_by_output = from.size("offsets") > n;
  setup.offsets = from.array<const T>("offsets", setup.offsets_by_output ? n * K : n);
  setup.has_intercept = from.value<bool>("intercept");
  setup.noise = noise_of<T>(from, d);
  setup.regulariser = {from.by_column<T>("l2", d), from.by_column<T>("l1", d),
                       from.by_column<T>("lower", d), from.by_column<T>("upper", d),
                       from.value<bool>("has_kinks")};

  setup.pool = pool_of(from, n), setup.seed = from.value<Seed>("seed");
  setup.importance = from.array<const T>("importance", n);
  setup.ceilings = from.array<const T>("ceilings", n);

  setup.method = named<Method>(from.value<std::string>("method"),
                               {"sgd", "ssag", "ssaga", "taylor_saga", "smiso"});
  setup.rule =
      named<Rule>(from.value<std::string>("rule"), {"scaled", "by_column", "metric", "mean"});
  setup.refines = from.value<bool>("refines"), setup.averages = from.value<bool>("averages");
  setup.rarity = from.array<const T>("rarity", d);
  setup.running_steps = from.value<int64_t>("running_steps");
  if (setup.method == Method::kSSAG) setup.statistics = from.array<T>("statistics", K + 1, true);
  if (setup.method >= Method::kSSAGA) {
    require(setup.pool.sides == 1, "Pairs have no table.");
    int64_t size = setup.method != Method::kSMISO ? n : setup.is_dense() ? n * d : rows.start(n);
    require(from.size("table") >= size * K, "The table is too short.");
    setup.table = from.array<T>("table", from.size("table"), true);
  }
  return setup;
}

template <class T> struct HeldRun {
  Arguments arguments;
  Setup<T> setup;
  std::unique_ptr<Run<T>> run;

  HeldRun(const HeldRows<T> &rows, nb::dict given)
      : arguments(given), setup(setup_of<T>(rows, arguments)) {
    nb::gil_scoped_release release;
    run = make_run(setup);
  }

  int64_t columns() const { return setup.rows->width + 1; }
};

inline Field field_of(const std::string &name) {
  return named<Field>(name, {"coef", "mean", "lag", "stiffness", "average", "residual"});
}

template <class T> void bind_run(nb::module_ &module, const char *name) {
  using Self = HeldRun<T> &;
  nb::class_<HeldRun<T>> run(module, name);
  run.def(nb::init<const HeldRows<T> &, nb::dict>(), nb::keep_alive<1, 2>());
  auto def = [&](const char *name, auto function, auto... arguments) {
    run.def(name, function, arguments..., nb::call_guard<nb::gil_scoped_release>());
  };

  def("write", [](Self self, const std::string &field, In<T> from) {
    self.run->write(field_of(field), sized(from, self.columns() * self.setup.outputs));
  });
  def(
      "read",
      [](Self self, const std::string &field, Out<T> out) {
        self.run->read(field_of(field), sized(out, self.columns() * self.setup.outputs));
      },
      "field"_a, "out"_a.noconvert());
  def("set_average_weight", [](Self self, double weight) { self.run->set_average_weight(weight); });
  def("set_metric", [](Self self, In<T> centre, In<T> diagonal, In<T> factors, T intercept) {
    const int64_t d = self.columns() - 1, rank = factors.size() / d;
    require(rank <= InverseMetric<T>::kMostFactors, "The metric has too many factors.");
    InverseMetric<T> metric = {{sized(centre, d), d}, {sized(diagonal, d), d}, {}, intercept};
    for (int64_t r = 0; r < rank; r++) metric.factors.emplace_back(factors.data() + r * d, d);
    self.run->metric = std::move(metric);
  });
  def("take_steps", [](Self self, int32_t first, int64_t samples, int32_t shuffled_at, In<T> rates,
                       In<T> decays, In<T> weights, In<T> betas) {
    const int64_t count = rates.size(), batch = self.setup.batch;
    require(first >= 0 && samples > (count - 1) * batch && samples <= count * batch,
            "The steps do not fit their samples.");
    self.run->take_steps({first, count, samples, shuffled_at, rates.data(), sized(decays, count),
                          sized(weights, count), sized(betas, count)});
  });
  def("end_epoch", [](Self self) { return self.run->end_epoch(); });
  def("level", [](Self self, bool has_l1) { self.run->level(has_l1); });
  def("adapt", [](Self self, In<T> stiffness, In<T> squares, In<T> entries, T mean_slope,
                  T least_share, T row_share) {
    require(self.setup.table, "Only steps with a table adapt.");
    self.run->adapt({sized(stiffness, self.columns()), sized(squares, self.columns()),
                     sized(entries, self.columns()), mean_slope, least_share, row_share});
  });
}

}  // namespace NOISYVR_WIDTH
