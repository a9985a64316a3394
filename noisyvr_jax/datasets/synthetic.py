"""Seeded data sets, for examples and benchmarks."""

import numpy as np
import scipy.sparse
import scipy.special

from noisyvr_jax._checks import check_count

_BLOCK_ROWS = 2**16


def make_click_log(
    n_rows: int = 100_000, n_features: int = 100_000, entries_per_row: int = 15, *, seed: int = 0
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """A click log like avazu's: categorical fields, one-hot encoded, in rows of unit norm.

    Fields range from a few values to a large share of the columns. Within a field, the value of
    rank r has a chance of about 1/r, and ranks are scattered over the field's columns as hashing
    would scatter them. Clicks follow a logistic model, and about one row in five is one.

    Args:
        n_rows: The number of rows.
        n_features: The number of columns.
        entries_per_row: The number of fields.
        seed: Seeds NumPy's generator.

    Returns:
        A float32 CSR matrix, and labels that are 0 or 1.

    Examples:
        >>> X, y = nv.datasets.make_click_log(1000, 5000, 10)
        >>> X.shape, X.nnz
        ((1000, 5000), 10000)
    """
    fields = check_count("entries_per_row", entries_per_row)
    check_count("n_rows", n_rows)
    check_count("n_features", n_features, least=fields)
    rng = np.random.default_rng(seed)
    shares = np.geomspace(1, max(1, n_features / 32), fields)
    edges = (
        np.r_[0, np.cumsum(shares) / shares.sum() * (n_features - fields)].round().astype(np.int64)
    )
    starts, sizes = edges[:-1] + np.arange(fields), np.diff(edges) + 1
    effects = rng.standard_normal(n_features, np.float32) * np.float32(1.5 / np.sqrt(fields))

    columns, scores = np.empty((n_rows, fields), np.int32), np.empty(n_rows, np.float32)
    for first in range(0, n_rows, _BLOCK_ROWS):
        block = columns[first : first + _BLOCK_ROWS]
        ranks = np.exp(rng.random(block.shape) * np.log(sizes + 1)).astype(np.int64) - 1
        block[:] = starts + ranks * 2_147_483_647 % sizes
        scores[first : first + _BLOCK_ROWS] = effects[block].sum(axis=1)
    clicks = rng.random(n_rows) < scipy.special.expit(scores - scores.mean() - 1.8)

    values = np.full(columns.size, fields**-0.5, np.float32)
    indptr = np.arange(n_rows + 1) * fields
    X = scipy.sparse.csr_matrix((values, columns.ravel(), indptr), shape=(n_rows, n_features))
    return X, clicks.astype(np.float64)
