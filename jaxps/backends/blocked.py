"""The backend of draws: a batch of them goes through the rows a block at a time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends import blocks
from jaxps.backends.anchors import Anchor
from jaxps.backends.blocks import BATCH, BlockTerms, Effort, Refit, block_of
from jaxps.backends.data import Block, Data
from jaxps.backends.linearized import at_anchor, moved
from jaxps.backends.models import Model, Solution, View, in_own_arm
from jaxps.backends.rows import Backend, Rows, Terms
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, float_type

# Up to this width, one pass for a linear model's normal equations beats several for its gradient.
_DIRECT_WIDTH = 16
_Answer = TypeVar("_Answer")


class Shared(NamedTuple):
    """What the draws of a batch share. The data and the anchors come from `anchored`.

    Attributes:
        totals: the whole sample's, with zeros in front. Each sum is then taken as a difference
            from that baseline. None for plain sums, which an arm with few rows needs.
        nudge: how many standard errors from its anchor a search starts; None for at the anchor.
    """

    data: Data
    anchors: dict[str, Anchor]
    totals: dict[str, list[Array]] | None
    effort: Effort
    nudge: np.float64 | None = None


def solves_directly(link: str, width: int) -> bool:
    return link == "identity" and width <= _DIRECT_WIDTH


class Blocked(Backend):
    """One draw of a batch or, without counts, the whole sample as its baseline.

    Args:
        refits: by name, those that earlier programs made. The others are added.
        baseline: by name, the whole sample's terms. The whole sample's own backend fills it.
    """

    def __init__(
        self,
        shared: Shared,
        counts: Array | None,
        refits: Mapping[str, Refit],
        baseline: dict[str, BlockTerms],
    ) -> None:
        super().__init__(shared.data)
        self.shared, self.counts, self.baseline = shared, counts, baseline
        self.refits, self.blocks = dict(refits), shared.effort.blocks(len(shared.data.d))

    def block(self, number: Array) -> Block:
        data = self.data.map_rows(lambda values: block_of(values, number))
        if self.counts is None:
            return Block(data, jnp.ones_like(data.d))
        return Block(data, block_of(self.counts, number).astype(data.d.dtype))

    def total(self, name: str, terms: Callable[[Block], Terms]) -> list[Array]:
        def of_block(number: Array) -> Terms:
            return terms(self.block(number))

        shapes = [(*v.shape[:-1], len(x)) for v, x in of_block(jnp.int32(0))]
        start = [jnp.zeros(shape, float_type()) for shape in shapes]
        if self.shared.totals is not None:
            known = zip(self.shared.totals[name], shapes, strict=True)
            start = [_last(shape[-1], total) for total, shape in known]
        if self.counts is None:
            self.baseline[name] = of_block
            return start
        return blocks.sum_blocks(of_block, self.baseline.get(name), start, self.blocks)

    def solve(self, name: str, model: Model[View], view: Callable[[Block], View]) -> Solution[View]:
        anchor, nudge = self.shared.anchors[name], self.shared.nudge
        direct = solves_directly(model.link, anchor.coef.shape[-1])

        def terms(move: Array | None, number: Array) -> Terms:
            rows = view(self.block(number))
            arrays = at_anchor(name, anchor, model, rows)
            columns, response, weights = arrays.design.columns, arrays.response, arrays.weights
            if direct:
                residuals = response - in_own_arm(moved(arrays, None), rows.data.d)
                return blocks.normal_equations(columns, residuals, weights)
            if model.link == "identity" and move is not None:
                # The residual comes first, so that a small move is not rounded away beside y.
                slope = (response - moved(arrays, None)) - dot(move.astype(columns.dtype), columns)
            else:
                slope = LINKS[model.link].derivatives(moved(arrays, move), response)[0]
            return [(weights * slope, columns)]

        def solution(move: Array | None) -> Solution[View]:
            coef = anchor.coef if move is None else anchor.coef + move
            return Solution(coef, lambda rows: moved(at_anchor(name, anchor, model, rows), move))

        if self.counts is None:
            self.baseline[name] = partial(terms, None)
            return solution(None)
        if name in self.refits:
            return solution(self.refits[name].move)
        baseline, effort = self.baseline.get(name), self.shared.effort
        if direct:
            refit = blocks.solve_normal_equations(
                anchor, partial(terms, None), baseline, self.blocks
            )
        else:
            # Any direction will do that is unlikely to be special.
            direction = jnp.cos(jnp.arange(anchor.coef.size, dtype=anchor.coef.dtype) ** 2)
            start = None if nudge is None else nudge * direction
            refit = blocks.search(anchor, terms, baseline, effort, self.blocks, start)
        self.refits[name] = refit
        return solution(refit.move)


def _last(width: int, total: Array) -> Array:
    return jnp.pad(total, [(0, 0)] * (total.ndim - 1) + [(width, 0)])[..., -width:]


def in_blocks(
    stage: Callable[[Rows[Block]], _Answer],
    shared: Shared,
    counts: Array,
    refits: Mapping[str, Refit],
) -> tuple[_Answer, dict[str, Refit]]:
    """Run a stage under each of (draws, n) counts. Return its answers and all the refits."""
    baseline: dict[str, BlockTerms] = {}
    if shared.totals is not None:
        stage(Rows.on(Blocked(shared, None, {}, baseline)))

    def one(counts: Array, refits: Mapping[str, Refit]) -> tuple[_Answer, dict[str, Refit]]:
        backend = Blocked(shared, counts, refits, baseline)
        return stage(Rows.on(backend)), backend.refits

    return jax.vmap(one, axis_name=BATCH)(counts, refits)
