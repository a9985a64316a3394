"""The noises' distributions, and the hash that drives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import noisyvr_jax as nv
from noisyvr_jax import _hashing as hashing

SIZE = 200_000
KEY = jax.random.key(0)
UNLIKELY = 1e-4


@jax.jit
def sample(noise, value):
    return noise.sample(KEY, jnp.full(SIZE, value))


def chance_of_uniform(codes, size):
    return stats.chisquare(np.bincount(np.ravel(codes), minlength=size)).pvalue


@pytest.mark.parametrize("p", [0.0, 0.001, 0.3, 0.99])
def test_dropout(p):
    values = np.asarray(sample(nv.Dropout(p), -2.0))
    np.testing.assert_allclose(values[values != 0], -2 / (1 - p), rtol=1e-5)
    assert stats.binomtest(np.sum(values == 0), SIZE, p).pvalue > UNLIKELY


def test_gaussian():
    assert stats.kstest(sample(nv.Gaussian(0.5), 2.0), stats.norm(2, 0.5).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize("rate", [0.01, 1.0, 15.9, 16.1, 300.0, 1e6])
def test_poisson(rate):
    counts = np.asarray(sample(nv.Poisson(0.25), rate / 4)) * 4
    np.testing.assert_array_equal(counts, counts.round())
    # Spreading each count over its step of the distribution function gives a uniform number.
    law, spread = stats.poisson(rate), np.random.default_rng(0).random(SIZE)
    values, which = np.unique(counts, return_inverse=True)
    uniform = law.cdf(values - 1)[which] + spread * law.pmf(values)[which]
    assert stats.kstest(uniform, "uniform").pvalue > UNLIKELY
    assert abs(counts.mean(dtype=float) - rate) < 4 * np.sqrt(rate / SIZE)


def test_poisson_keeps_zeros_beside_large_counts():
    row = np.asarray(nv.Poisson().sample(KEY, jnp.array([0, 1000, 0])))
    assert row[0] == row[2] == 0
    assert 850 < row[1] < 1150


@pytest.mark.parametrize("noise", [nv.Dropout(0.001), nv.Gaussian(1.0), nv.Poisson()], ids=repr)
def test_bfloat16_rows_get_the_noise_of_float32(noise):
    values = sample(noise, jnp.bfloat16(2))
    np.testing.assert_array_equal(values, sample(noise, 2.0).astype(jnp.bfloat16))


def test_words_are_independent_across_seeds_and_counters():
    counters = jnp.arange(512, dtype=jnp.uint32)
    seeds = hashing.stream(hashing.seed_from(KEY)[0], counters)
    words = np.asarray(hashing.stream(seeds[:, None], counters[None]))
    for shift in (0, 14, 28):
        digits = (words >> shift & 15).astype(int)
        for table in (digits, digits.T):
            for lag in (1, 2, 256):
                pairs = table.reshape(-1, 2, lag, 512)
                assert chance_of_uniform(16 * pairs[:, 0] + pairs[:, 1], 256) > UNLIKELY


def test_each_bit_of_the_counter_flips_each_bit_of_the_word_half_the_time():
    counters, bits = np.arange(20_000, dtype=np.uint32)[:, None], np.arange(32, dtype=np.uint32)
    seed = np.uint32(7)
    flips = hashing.stream(seed, counters) ^ hashing.stream(seed, counters ^ 1 << bits)
    shares = np.unpackbits(np.asarray(flips).view(np.uint8), axis=1).mean(axis=0)
    assert np.abs(shares - 0.5).max() < 0.03


@pytest.mark.parametrize("size", [1, 7, 19_264_097, 2**31 - 1])
def test_below_cuts_the_words_into_equal_ranges(size):
    words = np.random.default_rng(0).integers(2**32, size=SIZE)
    words[:2] = 0, 2**32 - 1
    values = jax.jit(hashing.below)(words.astype(np.uint32), size)
    np.testing.assert_array_equal(values, words * size >> 32)


@pytest.mark.parametrize("level", [0, 1e-9, 2**-24, 1.1 * 2**-24, 0.3, 0.5, 0.7, 1 - 2**-24])
def test_at_least_agrees_with_uniform_on_both_sides_of_the_level(level):
    level = np.float32(level)
    tops = np.clip(int(level * 2**23) + np.arange(-2, 3), 0, 2**23 - 1)
    words = np.concatenate([tops << 9, (tops << 9) + 511]).astype(np.uint32)
    expected = ((words >> 9) + 0.5) / 2**23 >= level
    np.testing.assert_array_equal(hashing.at_least(jnp.asarray(words), level), expected)


permute = jax.jit(hashing.permute)


@pytest.mark.parametrize("size", [1, 2, 3, 64, 65, 1000, 4096])
def test_permute_is_a_permutation(size):
    images = np.asarray(permute(np.uint32(size), np.arange(4096) % size, size))[:size]
    np.testing.assert_array_equal(np.sort(images), np.arange(size))


def test_permute_at_the_largest_size():
    size = 2**31 - 2**16
    images = np.asarray(permute(np.uint32(1), size - 1 - np.arange(4096), size))
    assert len(set(images)) == 4096
    assert stats.kstest(images / size, "uniform").pvalue > UNLIKELY


@pytest.mark.parametrize("size", [3, 8, 13, 64])
def test_permute_sends_neighbours_to_any_two_places_alike(size):
    seeds = jax.random.bits(KEY, (50_000, 1), jnp.uint32)
    first, second = np.asarray(permute(seeds, np.tile([0, 1], (len(seeds), 1)), size)).T
    assert chance_of_uniform(first, size) > UNLIKELY
    assert chance_of_uniform((second - first) % size - 1, size - 1) > UNLIKELY


@pytest.mark.parametrize(
    "key",
    [
        *jax.random.split(jax.random.key(7), 3),
        jax.random.PRNGKey(2**31),
        jax.random.key(1, impl="rbg"),
    ],
)
def test_a_seed_is_the_same_with_and_without_a_trace(key):
    expected = jax.random.bits(key, (2,), jnp.uint32)
    for seed in (hashing.seed_from(key), jax.jit(hashing.seed_from)(key)):
        np.testing.assert_array_equal(seed, expected, strict=True)
