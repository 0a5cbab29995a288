"""Several pipelines on one sample, sharing their fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.pipeline import Pipeline, ScoreFits, Starts
from jaxps.estimators.sample import Data, Estimates

_Tree = TypeVar("_Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """Pipelines, with those that differ only in numbers stacked, so that a grid compiles once.

    Attributes:
        groups: one pipeline for each structure; in a group of several its numbers are vectors.
        members: for each group, the positions of its pipelines in the original list.
    """

    groups: tuple[Pipeline, ...]
    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, pipelines: Sequence[Pipeline]) -> "Bundle":
        alike: dict[object, list[int]] = {}
        for position, pipeline in enumerate(pipelines):
            numbers, structure = jax.tree.flatten(pipeline)
            alike.setdefault((structure, None if numbers else position), []).append(position)
        groups = [[pipelines[i] for i in positions] for positions in alike.values()]
        return cls(
            tuple(
                g[0] if len(g) == 1 else jax.tree.map(lambda *n: np.stack(n), *g) for g in groups
            ),
            tuple(map(tuple, alike.values())),
        )

    @property
    def workload(self) -> int:
        loads = [g.method.workload * len(m) for g, m in zip(self.groups, self.members, strict=True)]
        return sum(loads) + max(g.workload - g.method.workload for g in self.groups)

    def map(self, function: Callable[[Pipeline], _Tree]) -> _Tree:
        """Stack function(pipeline) for all on a first axis, in the original order."""
        parts = [
            jax.vmap(function)(group)
            if len(members) > 1
            else jax.tree.map(lambda a: a[None], function(group))
            for group, members in zip(self.groups, self.members, strict=True)
        ]
        order = np.argsort(np.concatenate(self.members))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def estimates(
        self, data: Data, counts: Array | None = None, starts: Starts | None = None
    ) -> Estimates:
        fits = ScoreFits(self.groups, data, counts, starts)
        return self.map(lambda pipeline: fits.evaluate(pipeline).estimates)
