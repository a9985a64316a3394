"""Tells whether arrays are those of an earlier call, without keeping a copy."""

import hashlib
from typing import Any

import numpy as np
import scipy.sparse


def fingerprint(*values: Any) -> bytes:
    """A hash of some arrays, CSR matrices, numbers and Nones."""
    digest = hashlib.sha256()
    for value in values:
        if scipy.sparse.issparse(value):
            digest.update(fingerprint(value.shape, value.indptr, value.indices, value.data))
        else:
            array = np.ascontiguousarray(() if value is None else value)
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.digest()
