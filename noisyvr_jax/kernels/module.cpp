// Checks NumPy's arrays, and hands them to the kernels without the GIL. The caller makes the
// outputs.
#include "bind_epochs.h"
#include "copies.h"
#include "dense.h"
#include "quadrature.h"
#include "tilting.h"

namespace NOISYVR_WIDTH {

// The arrays of a `Pass`.
struct HeldPass {
  In<double> coef, targets, levels;
  Maybe<In<double>> weights, offsets;
  double intercept, share;
  Out<double> curvatures, sums;

  template <class T> Pass over(const Rows<T> &rows) const {
    int64_t n = rows.count, d = rows.width, stride = levels.size() != 1;
    return {sized(coef, d),
            sized(targets, n),
            sized(weights, n),
            sized(offsets, n),
            intercept,
            share,
            sized(levels, stride ? d : 1),
            stride,
            sized(curvatures, n),
            sized(sums, 4 * (d + 1))};
  }
};

template <class Call> void with_power(int power, Call call) {
  require(power >= -1 && power <= 2, "The power must be 0, 1, 2, or −1 for |x|.");
  if (power == 1) call(std::integral_constant<int, 1>{});
  else if (power == 2) call(std::integral_constant<int, 2>{});
  else if (power == 0) call(std::integral_constant<int, 0>{});
  else call(std::integral_constant<int, -1>{});
}

template <class Call> void with_noise(const std::string &noise, Call call) {
  require(noise == "Dropout" || noise == "Poisson", "The noise must be Dropout or Poisson.");
  if (noise == "Dropout") call(Dropout{});
  else call(Poisson{});
}

void check_digits(double digits) {
  require(digits >= 1 && digits <= 64, "The digits must be from 1 to 64.");
}

template <class T> CopiesPass<T> copies_pass_of(const Rows<T> &rows, Arguments &from) {
  const int64_t n = rows.count, d = rows.width, K = from.value<int>("outputs");
  CopiesPass<T> pass = {K,
                        from.value<uint32_t>("copies"),
                        from.value<bool>("has_gradient"),
                        loss_of<T>(from),
                        noise_of<T>(from, d),
                        from.array<const uint32_t>("seeds", n, true),
                        from.array<const double>("coef", d * K, true),
                        from.array<const double>("shifts", n * K, true),
                        from.array<const double>("targets", n, true),
                        from.array<const double>("shares", n, true),
                        from.array<double>("rows", n * K * 4, true),
                        from.array<double>("sums", d * 2 * K, true)};
  require(K > 0 && pass.copies > 0 && !(pass.copies & (pass.copies - 1)),
          "A pass needs an output, and the copies must be a power of two.");
  require(
      pass.loss.kind != Loss<T>::kSoftmax ||
          std::all_of(pass.targets, pass.targets + n, [=](double y) { return y >= 0 && y < K; }),
      "A class does not exist.");
  return pass;
}

template <class T> void bind_rows(nb::module_ &module, const char *name) {
  using X = const HeldRows<T> &;
  nb::class_<HeldRows<T>> rows(module, name);
  rows.def(nb::init<Team &, int64_t, int64_t, In<T>, Maybe<In<int32_t>>, Maybe<In<int32_t>>>(),
           "team"_a, "count"_a, "width"_a, "values"_a, "starts"_a.none(), "columns"_a.none(),
           nb::keep_alive<1, 2>());
  // A converted copy of an output would take the results with it.
  auto def = [&](const char *name, auto function, auto... arguments) {
    rows.def(name, function, arguments..., nb::call_guard<nb::gil_scoped_release>());
  };
  auto out = "out"_a.noconvert();
  auto entries = "entries"_a.noconvert().none();

  def(
      "times",
      [](X x, In<double> v, int power, bool quick, Out<double> out) {
        int64_t k = v.size() / x.width;
        auto *from = sized(v, x.width * k);
        auto *to = sized(out, x.count * k);
        with_power(power, [&](auto p) {
          if (x.starts || k == 1) times<p()>(x, from, k, to);
          else if (quick && power == 1) dense_times<1, Narrowest<T>>(x, from, k, to);
          else dense_times<p(), Doubles>(x, from, k, to);
        });
      },
      "v"_a, "power"_a, "quick"_a, out);
  def(
      "column_sums",
      [](X x, In<double> a, int power, bool quick, Out<double> out) {
        int64_t k = out.size() / x.width;
        auto *from = sized(a, x.count * k);
        auto *to = sized(out, x.width * k);
        with_power(power, [&](auto p) {
          if (x.starts || k == 1) column_sums<p()>(x, from, k, to);
          else if (quick && power == 1) dense_column_sums<1, Narrowest<T>>(x, from, k, to);
          else dense_column_sums<p(), Doubles>(x, from, k, to);
        });
      },
      "a"_a, "power"_a, "quick"_a, out);
  def(
      "moments",
      [](X x, In<double> slopes, In<double> h, Out<double> out) {
        moments(x, sized(slopes, x.count), sized(h, x.count), sized(out, 4 * x.width));
      },
      "slopes"_a, "h"_a, out);
  def(
      "hessian_product",
      [](X x, In<double> h, In<double> v, Out<double> out) {
        hessian_product(x, sized(h, x.count), sized(v, x.width + 1), sized(out, x.width + 1));
      },
      "h"_a, "v"_a, out);
  def(
      "gram",
      [](X x, In<double> h, Out<double> out) {
        require(x.starts, "The rows must be sparse.");
        gram(x, sized(h, x.count), sized(out, (x.width + 1) * (x.width + 1)));
      },
      "h"_a, out);
  def(
      "select",
      [](X x, In<int32_t> numbers, Out<int32_t> starts, Out<int32_t> columns, Out<T> out) {
        require(x.starts, "The rows must be sparse.");
        int64_t size = x.start(x.count);
        select(x, sized(numbers, x.width), sized(starts, x.count + 1), sized(columns, size),
               sized(out, size));
      },
      "numbers"_a, "starts"_a.noconvert(), "columns"_a.noconvert(), out);

  def(
      "centred_moments",
      [](X x, In<double> centre, In<double> weights, Out<double> out) {
        require(!x.starts, "The rows must be dense.");
        centred_moments(x, sized(centre, x.width), sized(weights, x.count),
                        sized(out, 2 * x.width));
      },
      "centre"_a, "weights"_a, out);
  def(
      "centred_squares",
      [](X x, In<double> centre, In<double> scales, Out<double> out) {
        require(!x.starts, "The rows must be dense.");
        centred_squares(x, sized(centre, x.width), sized(scales, x.width), sized(out, x.count));
      },
      "centre"_a, "scales"_a, out);
  rows.def(
      "perturb",
      [](X x, nb::dict noise, In<uint32_t> seeds, In<uint32_t> phases, Out<T> out) {
        Arguments arguments(noise);
        Noise<T> own = noise_of<T>(arguments, x.width);
        nb::gil_scoped_release release;
        perturb(x, own, sized(seeds, x.count), sized(phases, x.count),
                sized(out, x.start(x.count)));
      },
      "noise"_a, "seeds"_a, "phases"_a, out);
  rows.def("over_copies", [](X x, nb::dict given) {
    Arguments arguments(given);
    CopiesPass<T> pass = copies_pass_of(x, arguments);
    nb::gil_scoped_release release;
    pass_over_copies(x, pass);
  });

  def("logistic",
      [](X x, const HeldPass &pass) { pass_by_moments<0>(x, pass.over(x), Logistic{}, nullptr); });
  def("log_link", [](X x, const HeldPass &pass, double power) {
    pass_by_moments<0>(x, pass.over(x), LogLink(power), nullptr);
  });
  def("smoothed_logistic", [](X x, const HeldPass &pass, const std::string &noise,
                              In<double> spreads) {
    with_noise(noise, [&](auto kind) {
      pass_by_moments<kind.kIsCoin ? 2 : 1>(x, pass.over(x), Logistic{}, sized(spreads, x.width));
    });
  });
  def(
      "counted_logistic",
      [](X x, const HeldPass &pass, const std::string &noise, double digits, bool in_float32,
         double l2, Maybe<Out<T>> u) {
        check_digits(digits);
        with_noise(noise, [&](auto kind) {
          pass_by_quadrature<decltype(kind)>(x, pass.over(x), digits, in_float32, l2,
                                             sized(u, x.start(x.count)));
        });
      },
      "pass"_a, "noise"_a, "digits"_a, "in_float32"_a, "l2"_a, entries);
  def(
      "tilted_log_link",
      [](X x, const HeldPass &pass, const std::string &noise, double power, Maybe<Out<T>> u) {
        with_noise(noise, [&](auto kind) {
          pass_by_tilting<decltype(kind)>(x, pass.over(x), LogLink(power),
                                          sized(u, x.start(x.count)));
        });
      },
      "pass"_a, "noise"_a, "power"_a, entries);
  def(
      "normal_logistic",
      [](X x, In<double> means, In<double> variances, double digits, bool in_float32,
         Out<double> out) {
        check_digits(digits);
        const double *mean = sized(means, x.count), *variance = sized(variances, x.count);
        double *terms = sized(out, 5 * x.count);
        x.map(8, [=](int64_t first, int64_t stop) {
          for (int64_t i = first; i < stop; i++)
            if (in_float32 && variance[i] < 1000)
              under_normal_noise<Floats>(mean[i], variance[i], digits, terms + 5 * i);
            else under_normal_noise<Doubles>(mean[i], variance[i], digits, terms + 5 * i);
        });
      },
      "means"_a, "variances"_a, "digits"_a, "in_float32"_a, out);
}

// The names of the modules that this processor can run, widest first.
nb::list runnable_widths() {
  nb::list names;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

void bind(nb::module_ &module) {
  module.attr("source_digest") = NOISYVR_DIGEST;
  module.def("runnable_widths", runnable_widths);
  module.def(
      "cholesky",
      [](Out<double> a) {
        int64_t size = a.ndim() == 2 ? a.shape(0) : 0;
        cholesky(sized(a, size * size), size);
      },
      "matrix"_a.noconvert(), nb::call_guard<nb::gil_scoped_release>());
  nb::class_<Team>(module, "Team").def(nb::init<int>());
  nb::class_<HeldPass>(module, "Pass")
      .def(nb::init<In<double>, In<double>, In<double>, Maybe<In<double>>, Maybe<In<double>>,
                    double, double, Out<double>, Out<double>>(),
           "coef"_a, "targets"_a, "levels"_a, "weights"_a.none(), "offsets"_a.none(), "intercept"_a,
           "share"_a, "curvatures"_a.noconvert(), "sums"_a.noconvert());
  bind_rows<float>(module, "Rows32");
  bind_rows<double>(module, "Rows64");
  module.def("seed_from", seed_from);
  bind_run<float>(module, "Run32");
  bind_run<double>(module, "Run64");
}

}  // namespace NOISYVR_WIDTH

NB_MODULE(NOISYVR_WIDTH, module) { NOISYVR_WIDTH::bind(module); }
