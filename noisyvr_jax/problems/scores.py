"""What a score holds beside the product xᵀθ. Every pass and every step takes that from here."""

from typing import Any

from jax import Array

from noisyvr_jax._arrays import scale_rows


def shifts(intercept: Array | None, offsets: Array | None, signs: Array | None = None) -> Any:
    """signs·b + offsets, which broadcasts against products of shape (rows, *outputs).

    Args:
        intercept: b.
        offsets: One for each row and output. They are folded already where `signs` are given.
        signs: The intercept's feature in each folded row.
    """
    if intercept is None:
        return 0 if offsets is None else offsets
    shift = scale_rows(signs, intercept[None])
    return shift if offsets is None else shift + offsets
