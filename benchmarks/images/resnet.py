"""A pretrained ResNet-18 in JAX. Its weights need `huggingface_hub` and `safetensors`."""

import importlib
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

MODEL = "timm/resnet18.a1_in1k"
_MEAN, _STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def download() -> dict[str, Array]:
    path = importlib.import_module("huggingface_hub").hf_hub_download(MODEL, "model.safetensors")
    weights = importlib.import_module("safetensors.numpy").load_file(path)
    return {
        k: jnp.asarray(x.transpose(2, 3, 1, 0) if x.ndim == 4 else x) for k, x in weights.items()
    }


def _convolve(x: Array, kernel: Array, stride: int) -> Array:
    """As one matrix product, which XLA's CPU back end runs eight times faster."""
    size, side = len(kernel), x.shape[1]
    x = jnp.pad(x, ((0, 0), (size // 2,) * 2, (size // 2,) * 2, (0, 0)))
    corners = itertools.product(range(size), repeat=2)
    patches = [x[:, i : i + side : stride, j : j + side : stride] for i, j in corners]
    return jnp.concatenate(patches, axis=3) @ kernel.reshape(-1, kernel.shape[3])


def embed(weights: dict[str, Array], images: Array) -> Array:
    """The 512 pooled features of images of shape (batch, height, width, 3), with values in 0..1."""

    def layer(x: Array, conv: str, norm: str, stride: int = 1) -> Array:
        x = _convolve(x, weights[f"{conv}.weight"], stride)
        x = (x - weights[f"{norm}.running_mean"]) * lax.rsqrt(weights[f"{norm}.running_var"] + 1e-5)
        return x * weights[f"{norm}.weight"] + weights[f"{norm}.bias"]

    x = jax.nn.relu(layer((images - jnp.array(_MEAN)) / jnp.array(_STD), "conv1", "bn1", 2))
    border = (0, 0), (1, 1), (1, 1), (0, 0)
    x = lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), border)
    for stage, block in itertools.product(range(1, 5), range(2)):
        name, stride = f"layer{stage}.{block}", 2 if stage > 1 and block == 0 else 1
        inside = jax.nn.relu(layer(x, f"{name}.conv1", f"{name}.bn1", stride))
        if stride == 2:
            x = layer(x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        x = jax.nn.relu(x + layer(inside, f"{name}.conv2", f"{name}.bn2"))
    return x.mean(axis=(1, 2))
