"""Finding redundant columns and whitening the rest, on the host and always in float64."""

from typing import NamedTuple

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
    # Crossing nested factors makes mostly empty columns.
    filled = np.flatnonzero(values.any(axis=0))
    chosen = slice(None) if len(filled) == values.shape[1] else filled
    factor: np.ndarray = np.zeros((len(filled), len(filled)))
    roots = np.sqrt(weights / weights.sum())[:, None]
    for block in _blocks(values):
        factor = np.linalg.qr(np.vstack([factor, values[block, chosen] * roots[block]]), mode="r")
    # Judged against the spread about the first column, the intercept, so a large mean is harmless.
    least = 1e-7 * np.linalg.norm(factor[1:], axis=0) + 1e-12 * np.linalg.norm(factor, axis=0)
    kept = _keep_independent(factor, least)
    return Basis(filled[kept].tolist(), np.linalg.inv(factor[: len(kept), kept]).T)


def _keep_independent(factor: np.ndarray, least: np.ndarray) -> list[int]:
    """The columns that add more than `least`. Reflects `factor` until they are triangular again."""
    kept: list[int] = []
    for j in range(len(factor)):
        rest = factor[len(kept) : j + 1, j:]
        length = np.linalg.norm(rest[:, 0])
        if length <= least[j]:
            continue
        kept.append(j)
        if len(rest) > 1:
            mirror = rest[:, 0].copy()
            mirror[0] += np.copysign(length, mirror[0])
            rest -= np.outer(mirror, mirror @ rest * (2 / (mirror @ mirror)))
            rest[1:, 0] = 0
    return kept


def whitened(values: np.ndarray, basis: Basis, rows: int, keep_ties: bool) -> Design:
    """The design, padded with zeros to `rows`.

    Args:
        keep_ties: sum in one order for every row, which a matrix product does not promise.
    """
    columns = np.zeros((len(basis.kept), rows))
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
    return Design(columns, basis.transform)  # type: ignore[arg-type]
