"""Finding redundant columns and whitening the rest, on the host and always in float64."""

from typing import NamedTuple

import numpy as np

from jaxps.backends.padding import design_with_room
from jaxps.kernels.fitting.design import DesignMatrix

_BLOCK_CELLS = 2**17


class Basis(NamedTuple):
    """The independent columns of a design, and the lower-triangular matrix that whitens them."""

    kept: list[int]
    transform: np.ndarray


def _blocks(values: np.ndarray) -> list[slice]:
    size = max(_BLOCK_CELLS // values.shape[1], 8 * values.shape[1])
    return [slice(first, min(first + size, len(values))) for first in range(0, len(values), size)]


def find_basis(values: np.ndarray, weights: np.ndarray) -> Basis:
    """Keep each column that adds something to those before it, as R and Stata do."""
    if (transform := _by_cholesky(values, weights)) is not None:
        return Basis(list(range(values.shape[1])), transform)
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


def _by_cholesky(values: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Whiten at a fraction of the cost of QR, if the columns are far from collinear."""
    roots, gram = np.sqrt(weights / weights.sum()), np.zeros((values.shape[1],) * 2)
    with np.errstate(all="ignore"):
        for block in _blocks(values):
            part = values[block].T * roots[block]
            gram += part @ part.T
        scale = np.sqrt(np.diag(gram))
        gram /= np.outer(scale, scale)
    if scale.min() < 1e-100 or not np.isfinite(gram).all() or np.linalg.eigvalsh(gram)[0] < 1e-5:
        return None
    return np.tril(np.linalg.inv(np.linalg.cholesky(gram))) / scale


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


def whitened(values: np.ndarray, basis: Basis, rows: int, keep_ties: bool) -> DesignMatrix:
    """The design, padded with zeros to `rows`.

    Args:
        keep_ties: sum in one order for every row, which a matrix product does not promise.
    """
    design = design_with_room(basis.transform, rows)
    columns = np.asarray(design.columns)
    columns[:, len(values) :] = 0
    kept = slice(None) if len(basis.kept) == values.shape[1] else basis.kept
    for block in _blocks(values):
        part, out = values[block].T[kept], columns[:, block]
        if keep_ties:
            out[:] = 0
            for j, column in enumerate(part):
                out[j:] += basis.transform[j:, j, None] * column
        elif len(part) > 16:
            np.matmul(basis.transform, part, out=out)
        else:
            # Not BLAS for a narrow design: its threads would still be spinning during the draws.
            np.einsum("ij,jn->in", basis.transform, part, out=out)
    return design
