"""Fashion-MNIST, and its shifts by one pixel."""

import gzip
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FOLDER = Path("/usr/share/datasets/fashion-mnist")  # From Debian's dataset-fashion-mnist.


def load(folder: Path, part: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first images, as uint8, and the labels of the part "train" or "t10k"."""

    def read(name: str, offset: int) -> np.ndarray:
        with gzip.open(folder / f"{part}-{name}-ubyte.gz") as file:
            return np.frombuffer(file.read(), np.uint8, offset=offset)

    return read("images-idx3", 16).reshape(-1, 28, 28)[:count], read("labels-idx1", 8)[:count]


def nine_shifts(images: np.ndarray) -> np.ndarray:
    """Views of shape (n, 9, 784). What a shift brings in is black."""
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, (28, 28), (1, 2))
    return windows.reshape(len(images), 9, 784)


def random_shift(key: Array, image: Array) -> Array:
    """One of `nine_shifts`."""
    corner = jax.random.randint(key, (2,), 0, 3)
    return lax.dynamic_slice(jnp.pad(image, 1), corner, (28, 28)).ravel()
