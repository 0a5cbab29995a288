"""Several estimators on one sample, sharing their fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.estimator import Estimator
from jaxps.estimators.pipeline import Shared, workload
from jaxps.estimators.sample import Data, Effect

_Tree = TypeVar("_Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """Estimators, with those that differ only in numbers stacked, so that a grid compiles once.

    Attributes:
        groups: one estimator for each structure; in a group of several its numbers are vectors.
        members: for each group, the positions of its estimators in the original list.
    """

    groups: tuple[Estimator, ...]
    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, estimators: Sequence[Estimator]) -> "Bundle":
        alike: dict[object, list[int]] = {}
        for position, estimator in enumerate(estimators):
            numbers, structure = jax.tree.flatten(estimator)
            alike.setdefault((structure, None if numbers else position), []).append(position)
        groups = [[estimators[i] for i in positions] for positions in alike.values()]
        return cls(
            tuple(
                g[0] if len(g) == 1 else jax.tree.map(lambda *n: np.stack(n), *g) for g in groups
            ),
            tuple(map(tuple, alike.values())),
        )

    @property
    def workload(self) -> int:
        return workload([g for g, m in zip(self.groups, self.members, strict=True) for _ in m])

    def map(self, function: Callable[[Estimator], _Tree]) -> _Tree:
        """function(estimator) for all, stacked on a first axis in the original order."""
        parts = [
            jax.vmap(function)(group)
            if len(members) > 1
            else jax.tree.map(lambda a: a[None], function(group))
            for group, members in zip(self.groups, self.members, strict=True)
        ]
        order = np.argsort(np.concatenate(self.members))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def effects(self, data: Data, counts: Array | None = None) -> Effect:
        shared = Shared(self.groups, data, counts)
        return self.map(lambda estimator: shared.finish(estimator).effect)
