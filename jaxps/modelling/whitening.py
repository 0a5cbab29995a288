"""Finding redundant columns and whitening the rest, on the host and always in float64."""

from typing import Any, NamedTuple

import numpy as np

from jaxps.kernels.fitting.design import Design

_BLOCK_CELLS = 2**20


class Basis(NamedTuple):
    """The independent columns of a design, and the lower-triangular matrix that whitens them."""

    kept: list[int]
    transform: np.ndarray


def _blocks(values: np.ndarray) -> list[slice]:
    size = max(_BLOCK_CELLS // values.shape[1], 8 * values.shape[1])
    return [slice(first, min(first + size, len(values))) for first in range(0, len(values), size)]


def find_basis(values: np.ndarray, weights: np.ndarray) -> Basis:
    """Keep each column that adds something to those before it, as R and Stata do."""
    width = values.shape[1]
    factor: Any = np.zeros((width, width))
    roots = np.sqrt(weights / weights.sum())[:, None]
    for block in _blocks(values):
        factor = np.linalg.qr(np.vstack([factor, values[block] * roots[block]]), mode="r")
    # Judged against the spread about the first column, the intercept, so a large mean is harmless.
    least = 1e-7 * np.linalg.norm(factor[1:], axis=0) + 1e-12 * np.linalg.norm(factor, axis=0)
    kept = list(range(width))
    while (weak := np.flatnonzero(np.abs(np.diag(factor)) <= least[kept])).size:
        del kept[weak[0]]
        factor = np.linalg.qr(np.delete(factor, weak[0], 1), mode="r")
    return Basis(kept, np.linalg.inv(factor).T)


def whitened(values: np.ndarray, basis: Basis, rows: int, dtype: Any, keep_ties: bool) -> Design:
    """The design, padded with zeros to `rows`.

    Args:
        keep_ties: sum in one order for every row, which a matrix product does not promise.
    """
    columns = np.zeros((len(basis.kept), rows), dtype)
    for block in _blocks(values):
        part = values[block].T[basis.kept]
        if keep_ties:
            total = np.zeros(part.shape)
            for j, column in enumerate(part):
                total[j:] += basis.transform[j:, j, None] * column
            columns[:, block] = total
        else:
            # Not BLAS for a narrow design: its threads would still be spinning during the draws.
            product = np.matmul if len(part) > 16 else lambda a, b: np.einsum("ij,jn->in", a, b)
            columns[:, block] = product(basis.transform, part)
    return Design(columns, basis.transform.astype(dtype))  # type: ignore[arg-type]
