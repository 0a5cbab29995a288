"""Several pipelines on one sample, sharing their fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.pipeline import Pipeline, SharedSolutions, Starts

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

    def map(self, function: Callable[..., _Tree], *stacked: object) -> _Tree:
        """Stack function(pipeline, its part of `stacked`) for all, in the original order."""

        def apply(group: Pipeline, members: tuple[int, ...]) -> _Tree:
            if len(members) > 1:
                return jax.vmap(function)(
                    group, *jax.tree.map(lambda a: a[np.array(members)], stacked)
                )
            found = function(group, *jax.tree.map(lambda a: a[members[0]], stacked))
            return jax.tree.map(lambda a: a[None], found)

        parts = list(map(apply, self.groups, self.members))
        order = np.argsort(np.concatenate(self.members))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def estimates(
        self, data: Data, counts: Array | None = None, starts: Starts | None = None
    ) -> Estimates:
        fits = SharedSolutions(self.groups, data, counts, starts)
        return self.map(lambda pipeline: fits.evaluate(pipeline).estimates)
