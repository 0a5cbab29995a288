"""The backend of the sandwich, in which each fit is known but for its derivative."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.backends.anchors import Anchor
from jaxps.backends.data import Block, Data
from jaxps.backends.models import ExactSolution, Model, ModelRows, Solution, View
from jaxps.backends.rows import Exact
from jaxps.kernels.arrays import stop_gradient
from jaxps.kernels.fitting.design import weighted_sum
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot


def anchored(data: Data, solutions: Mapping[str, ExactSolution]) -> tuple[Data, dict[str, Anchor]]:
    """Give padded data the whole sample's predictors as columns, and pad the anchors to match."""
    anchors = {}
    for name, one in solutions.items():
        data = data.with_columns(**{f"{part} of {name}": a for part, a in one.columns.items()})
        width = 1 if one.model.design is None else data.designs[one.model.design].width
        anchors[name] = one.anchor.padded(width + one.arrays.added)
    return data, anchors


def at_anchor(name: str, anchor: Anchor, model: Model[View], rows: View) -> ModelRows:
    """Return a model's arrays, with the predictor at the anchor's coefficients as the offset.

    What is left to fit is the move from the anchor. Earlier fits still reach it through its arrays.
    """
    arrays, columns = model.arrays(rows), rows.data.columns
    index = columns[f"index of {name}"]
    if added := arrays.added:
        index += dot(anchor.coef[..., -added:].astype(index.dtype), arrays.design.columns[-added:])
    return arrays._replace(
        response=columns.get(f"response of {name}", arrays.response),
        offset=index if arrays.offset is None else index + arrays.offset,
    )


def moved(arrays: ModelRows, move: Array | None) -> Array:
    """Return the predictor at a move from the anchor."""
    assert arrays.offset is not None
    if move is None:
        return arrays.offset
    return arrays.offset + dot(move.astype(arrays.offset.dtype), arrays.design.columns)


@jax.custom_jvp
def _as_zero(values: Array) -> Array:
    return jnp.zeros_like(values)


_as_zero.defjvp(lambda primals, tangents: (_as_zero(*primals), tangents[0]))


class Linearized(Exact):
    """All rows at counts of 1. A fit moves by zero, with the derivative of one Newton step."""

    def __init__(self, block: Block, anchors: Mapping[str, Anchor]) -> None:
        super().__init__(block)
        self.anchors = anchors

    def solve(self, name: str, model: Model[View], view: Callable[[Block], View]) -> Solution[View]:
        anchor = self.anchors[name]
        arrays = at_anchor(name, anchor, model, view(self.block))
        slope = LINKS[model.link].derivatives(moved(arrays, None), arrays.response)[0]
        gradient = weighted_sum(arrays.design.columns, arrays.weights * slope)
        if arrays.design.penalty is not None:
            # The penalty's slope cancels this one, and grows with the sum of the weights.
            gradient -= arrays.weights.sum() * stop_gradient(gradient / arrays.weights.sum())
        move = _as_zero(anchor.move(anchor.whiten(gradient)))
        index = moved(arrays, move)
        return Solution(anchor.coef + move, lambda _: index)
