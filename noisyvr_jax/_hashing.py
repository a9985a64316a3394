"""Counter-based random numbers.

A draw is a hash of the key and of what it is for (step, place in the batch, column), never of
how the data is stored. So dense and sparse input, and a straight and a resumed run, see the same
noise. The hash is several times cheaper than threefry.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax import kernels
from noisyvr_jax._arrays import expand, namespace, while_loop
from noisyvr_jax._tracing import is_in_trace

_GOLDEN = np.uint32(0x9E3779B9)
_ODD = (np.uint32(0x21F0AAAD), np.uint32(0x735A2D97))


def key_from(seed: int) -> Array:
    """`jax.random.key` of a seed under 2³², without the program that it compiles."""
    words: Any = np.array([0, seed], np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def check_key(key: Array) -> None:
    typed = key
    if getattr(key, "dtype", None) == jnp.uint32:  # A legacy key's length depends on the generator.
        with contextlib.suppress(TypeError):
            typed = jax.eval_shape(jax.random.wrap_key_data, key)
    dtype = getattr(typed, "dtype", None)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or typed.shape:
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")


def seed_from(key: Array) -> Any:
    """Two words that stand for a JAX key: `jax.random.bits(key, (2,))`."""
    check_key(key)
    usual = jax.config.jax_threefry_partitionable and jax.random.key_impl(key) == "threefry2x32"
    if is_in_trace() or not usual or kernels.extension is None:
        return _two_words(key)
    words = np.asarray(jax.random.key_data(key)).tolist()
    return np.array(kernels.extension.seed_from(words), np.uint32)  # It needs no JAX program.


@jax.jit
def _two_words(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def stream(seed: ArrayLike, counter: ArrayLike) -> Array:
    """The `counter`th word of the sequence that `seed` names. The two broadcast."""
    x = seed + namespace(seed, counter).asarray(counter).astype(jnp.uint32) * _GOLDEN
    x = (x ^ (x >> 16)) * _ODD[0]
    x = (x ^ (x >> 15)) * _ODD[1]
    return x ^ (x >> 15)


def on_lattice(origin: Array, phase: ArrayLike) -> Array:
    """An entry's word in the copy of this `phase`, given its word in the first copy.

    With evenly spaced phases, each entry's words are evenly spaced too, in an order of its own: a
    randomly shifted lattice. So its copies cover the noise's quantiles without gaps.
    """
    return origin + (stream(np.uint32(1), origin) | 1) * phase


def uniform(bits: Array, dtype: DTypeLike) -> Array:
    """A number strictly between 0 and 1, from a word's top 23 bits."""
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def at_least(bits: Array, level: Array) -> Array:
    """`uniform(bits) >= level`, exactly, without turning each word into a float."""
    return (bits >> 9).astype(jnp.int32) >= jnp.ceil(level * 2.0**23 - 0.5).astype(jnp.int32)


def below(bits: Array, size: ArrayLike) -> Array:
    """An integer in [0, size): ⌊bits·size/2³²⌋, multiplied in halves to stay within 32 bits.

    Chances differ by at most 2⁻³², and unlike a remainder's they do not favour the first rows.
    """
    words = bits, namespace(bits, size).asarray(size).astype(jnp.uint32)
    (a, b), (c, d) = ((word >> 16, word & 0xFFFF) for word in words)
    middle = a * d + (b * d >> 16)
    carry = (middle & 0xFFFF) + b * c
    return (a * c + (middle >> 16) + (carry >> 16)).astype(jnp.int32)


def permute(seed: Array, positions: Array, size: Array) -> Array:
    """Where a random permutation of [0, size) sends `positions`, without building it.

    Rounds of multiply and shift permute the next power of two. Values that land beyond `size`
    go round again. A last rotation makes each single result exactly uniform.
    """
    xp = namespace(seed, positions, size)
    size = xp.maximum(size, 1).astype(np.uint32)
    bit_length = ((size - 1) >> np.arange(32, dtype=np.uint32) > 0).sum()
    width = xp.maximum(bit_length, 1).astype(np.uint32)
    mask = (np.uint32(1) << width) - 1
    words = stream(seed, expand(xp.arange(9), 1 + np.ndim(seed)))

    def scramble(x: Array) -> Array:
        for turn in range(4):
            x = (x * (words[2 * turn] | 1) + words[2 * turn + 1]) & mask
            x ^= x >> ((width + 1) // 2)
        return x

    x = while_loop(
        xp,
        lambda x: x.max(initial=0) >= size,
        lambda x: xp.where(x >= size, scramble(x), x),
        scramble(positions.astype(np.uint32)),
    )
    x += below(words[8], size).astype(np.uint32)
    return xp.where(x >= size, x - size, x).astype(np.int32)
