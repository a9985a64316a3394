// Vectors as wide as the processor's, and the elementary functions on them.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

namespace NOISYVR_WIDTH {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));

// The type of a lane. A plain number counts as a vector with one lane.
template <class V> auto first_lane(V v) {
  if constexpr (std::is_arithmetic_v<V>) return v;
  else return +v[0];
}
template <class V> using Scalar = decltype(first_lane(V{}));
template <class V> constexpr int kLanes = sizeof(V) / sizeof(Scalar<V>);
template <class V> constexpr bool kIsFloat = std::is_same_v<Scalar<V>, float>;

template <class T, int lanes> struct VectorOf {
  typedef T type __attribute__((vector_size(sizeof(T) * lanes)));
};
template <class T> struct VectorOf<T, 1> {
  typedef T type;
};
template <class T, int lanes = kVectorBytes / sizeof(T)>
using Vector = typename VectorOf<T, lanes>::type;
// Unsigned integers that hold the bits of V.
template <class V>
using Bits = Vector<std::conditional_t<kIsFloat<V>, uint32_t, uint64_t>, kLanes<V>>;

constexpr double kPi = 3.14159265358979323846, kLog2 = 0.69314718055994530942;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

template <class V> V splat(double x) { return Scalar<V>(x) - V{}; }

template <class To, class From> To bit_cast(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

template <class V, class T> V load(const T *from) {
  if constexpr (kLanes<V> == 1) {
    return *from;
  } else {
    Vector<T, kLanes<V>> v;
    __builtin_memcpy(&v, from, sizeof v);
    return __builtin_convertvector(v, V);
  }
}

template <class V> void store(V v, Scalar<V> *to) { __builtin_memcpy(to, &v, sizeof v); }

// 0, 1, 2, …
template <class V> V iota() {
  V v;
  for (int k = 0; k < kLanes<V>; k++) v[k] = k;
  return v;
}

// These keep a NaN in `x`.
template <class V> V at_least(V x, V lower) { return x < lower ? lower : x; }
template <class V> V clip(V x, V lower, V upper) { return at_least(x > upper ? upper : x, lower); }
template <class V> V magnitude(V x) { return at_least(x, -x); }

template <class V> V root(V x) {
  if constexpr (kLanes<V> == 1) x = std::sqrt(x);
  else
    for (int k = 0; k < kLanes<V>; k++) x[k] = std::sqrt(x[k]);
  return x;
}

// The sum of the lanes.
template <class V> Scalar<V> sum(V v) {
  typedef Scalar<V> Part __attribute__((vector_size(16)));
  Part parts[sizeof v / 16];
  __builtin_memcpy(parts, &v, sizeof v);
  Part total = parts[0];
  for (unsigned k = 1; k < sizeof v / 16; k++) total += parts[k];
  if constexpr (kIsFloat<V>) return (total[0] + total[2]) + (total[1] + total[3]);
  return total[0] + total[1];
}

inline float sum(float x) { return x; }
inline double sum(double x) { return x; }

template <class V> Scalar<V> largest(V v) {
  using Part = Vector<Scalar<V>, 16 / sizeof(Scalar<V>)>;
  auto parts = bit_cast<std::array<Part, sizeof v / 16>>(v);
  for (Part part : parts) parts[0] = at_least(part, parts[0]);
  Scalar<V> top = parts[0][0];
  for (int k = 1; k < kLanes<Part>; k++) top = at_least(+parts[0][k], top);
  return top;
}

// Whether any lane of a comparison holds.
template <class Mask> bool any(Mask mask) {
  Scalar<Mask> total = 0;
  for (int k = 0; k < kLanes<Mask>; k++) total |= mask[k];
  return total;
}

constexpr double factorial(int n) { return n ? n * factorial(n - 1) : 1; }

// Σ_k x^k/(first + step·k)!, over the factorials up to that of `last`.
template <int first, int step, int last, class V> V series(V x) {
  constexpr Scalar<V> term = 1 / factorial(first);
  if constexpr (first + step > last) return splat<V>(term);
  else return term + x * series<first + step, step, last>(x);
}

// Adding this rounds a number to an integer, which then lies in the sum's lowest bits.
template <class V> constexpr Scalar<V> kRounder = kIsFloat<V> ? 0x1.8p23 : 0x1.8p52;

template <class V> struct Exponential {
  V exp, expm1;
};

template <class V> Exponential<V> exponential(V x) {
  using T = Scalar<V>;
  using Limits = std::numeric_limits<T>;
  constexpr T limit = (Limits::max_exponent - 2) * kLog2;
  // x = k·log 2 + r, where log 2 is split so that its first part times k is exact.
  V shifted = x * T(1 / kLog2) + kRounder<V>, k = shifted - kRounder<V>;
  V r = x - k * T(0.693359375) + k * T(2.121944400546905828e-4);
  V power = (V)(((Bits<V>)shifted + (Limits::max_exponent - 1)) << (Limits::digits - 1));
  V rest = power * r * series<1, 1, kIsFloat<V> ? 7 : 13>(r), huge = splat<V>(kInfinity);
  return {x > limit    ? huge
          : x < -limit ? V{}
                       : power + rest,
          x > limit    ? huge
          : x < -limit ? splat<V>(-1)
                       : (power - 1) + rest};
}

// For positive, finite x.
template <class V> V log(V x) {
  using T = Scalar<V>;
  using Word = Scalar<Bits<V>>;
  constexpr int kFraction = std::numeric_limits<T>::digits - 1;
  constexpr Word kBias = std::numeric_limits<T>::max_exponent - 1;
  constexpr T kWhole = Word(1) << kFraction;
  // x = 2^k·m, with m between √½ and √2. Then log m = 2·atanh((m − 1)/(m + 1)).
  Word lift = bit_cast<Word>(T(1)) - bit_cast<Word>(T(0.70710678118654752));
  Bits<V> biased = ((Bits<V>)x + lift) >> kFraction;
  V m = (V)((Bits<V>)x - ((biased - kBias) << kFraction));
  V k = (V)(biased | bit_cast<Word>(kWhole)) - (kWhole + kBias);
  V s = (m - 1) / (m + 1), total = {};
#pragma GCC unroll 11
  for (int power = kIsFloat<V> ? 9 : 21; power > 0; power -= 2)
    total = total * (s * s) + T(2.0 / power);
  return k * T(kLog2) + s * total;
}

inline Doubles log1p(Doubles x) {
  Doubles rounded = 1 + x;
  return log(rounded) + (x - (rounded - 1)) / rounded;
}

template <class V> struct Complex {
  V re, im;
  Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
};

// exp(2πi·turns) − 1, from the half angle, so that it keeps its digits near 0.
template <class V> Complex<V> chord(V turns) {
  V half = (turns - (turns + kRounder<V> - kRounder<V>)) * Scalar<V>(kPi), square = -half * half;
  V sine = half * series<1, 2, kIsFloat<V> ? 11 : 21>(square);
  V cosine = series<0, 2, kIsFloat<V> ? 12 : 20>(square);
  return {-2 * sine * sine, 2 * sine * cosine};
}

// exp(2πi·turns).
template <class V> Complex<V> rotation(V turns) {
  Complex<V> step = chord(turns);
  return {1 + step.re, step.im};
}

}  // namespace NOISYVR_WIDTH
