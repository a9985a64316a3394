// Which rows a step uses. `_hashing.py` and `problems/sampling.py` are the definition.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "simd.h"

namespace NOISYVR_WIDTH {

using Seed = std::array<uint32_t, 2>;

// `jax.random.bits(key, (2,))` for JAX's default generator, Threefry (Salmon et al. 2011).
inline Seed seed_from(Seed key) {
  const uint32_t keys[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
  constexpr int kTurns[2][4] = {{17, 29, 16, 24}, {13, 15, 26, 6}};
  Seed seed;
  for (uint32_t counter = 0; counter < 2; counter++) {
    uint32_t a = keys[0], b = counter + keys[1];
    for (uint32_t group = 1; group <= 5; group++) {
      for (int turn : kTurns[group % 2]) a += b, b = (b << turn | b >> (32 - turn)) ^ a;
      a += keys[group % 3], b += keys[(group + 1) % 3] + group;
    }
    seed[counter] = a ^ b;
  }
  return seed;
}

// The `counter`th word of the sequence that `seed` names. The counter may be a vector.
template <class Words> Words stream(uint32_t seed, Words counter) {
  Words x = seed + counter * 0x9E3779B9u;
  x = (x ^ (x >> 16)) * 0x21F0AAADu;
  x = (x ^ (x >> 15)) * 0x735A2D97u;
  return x ^ (x >> 15);
}

// An entry's word in the copy of this `phase`, given its word in the first copy.
template <class Origin, class Phase> auto on_lattice(Origin origin, Phase phase) {
  return origin + (stream(1u, origin) | 1) * phase;
}

// A number strictly between 0 and 1.
template <class V> V uniform(Vector<uint32_t, kLanes<V>> bits) {
  V whole;
  if constexpr (kLanes<V> == 1) whole = bits >> 9;
  else whole = __builtin_convertvector((Vector<int32_t, kLanes<V>>)(bits >> 9), V);
  return (whole + Scalar<V>(0.5)) * Scalar<V>(0x1p-23);
}

inline uint32_t below(uint32_t bits, uint32_t size) { return uint64_t(bits) * size >> 32; }

// Replaces each of some positions with its place in a random permutation of [0, size).
inline void permute(uint32_t seed, uint32_t size, std::vector<uint32_t> &positions) {
  using Words = Vector<uint32_t>;
  int width = 1;
  while ((size - 1) >> width) width++;
  uint32_t words[9], mask = (uint64_t(1) << width) - 1;
  for (uint32_t k = 0; k < 9; k++) words[k] = stream(seed, k);
  auto scramble = [&](Words x) {
    for (int turn = 0; turn < 4; turn++) {
      x = (x * (words[2 * turn] | 1) + words[2 * turn + 1]) & mask;
      x ^= x >> (width + 1) / 2;
    }
    return x;
  };
  size_t count = positions.size();
  positions.resize(count + kLanes<Words>);
  for (size_t k = 0; k < count; k += kLanes<Words>) {
    Words x = scramble(load<Words>(&positions[k]));
    while (any(x >= size)) x = x >= size ? scramble(x) : x;
    x += below(words[8], size);
    store(x >= size ? x - size : x, &positions[k]);
  }
  positions.resize(count);
}

// Each sample's rows, and the seeds of their noise. A sample of AUC has two sides, and others one.
struct Draws {
  std::vector<uint32_t> ids, seeds;
};

// The list of rows that samples are drawn from: for each side its rows, and then extra copies.
struct Pool {
  uint32_t sides;
  const int32_t *rows, *sizes;
  const int32_t *extras, *by_class;  // Null without extra copies, and with one side.

  // The samples of `count` steps. They are shuffled from the step `shuffled_at` on, and drawn with
  // replacement if that is negative.
  void draw(Seed seed, uint32_t first, int64_t count, uint32_t batch, int64_t shuffled_at,
            Draws &draws) const {
    auto &[ids, seeds] = draws;
    const uint32_t slots = batch * sides;
    ids.resize(count * slots), seeds.resize(count * slots);
    for (int64_t t = 0; t < count; t++) {
      uint32_t own = stream(seed[0], uint32_t(first + t)) ^ seed[1];
      for (uint32_t slot = 0; slot < slots; slot++) seeds[t * slots + slot] = stream(own, slot);
    }
    if (shuffled_at < 0 || sides == 2) {
      for (size_t k = 0; k < ids.size(); k++)
        ids[k] = below(stream(~seeds[k], 0u), sizes[k & (sides - 1)]);
    } else {
      uint32_t size = sizes[0], place = uint32_t(first - shuffled_at) * batch % size;
      for (uint32_t &id : ids) id = place, place = place + 1 == size ? 0 : place + 1;
      permute(stream(stream(seed[1], uint32_t(shuffled_at)) ^ seed[0], 0u), size, ids);
    }
    for (size_t k = 0; k < ids.size(); k++) ids[k] = row_at(k & (sides - 1), ids[k]);
  }

 private:
  int32_t row_at(int side, int32_t place) const {
    if (place >= rows[side]) return extras[place - rows[side] + side * (sizes[0] - rows[0])];
    return by_class ? by_class[place + side * rows[0]] : place;
  }
};

}  // namespace NOISYVR_WIDTH
