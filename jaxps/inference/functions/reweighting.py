"""A user's function of a sample, traced once as a function of the rows' counts.

In that trace our own kernels can be found, and so be refitted cheaply in a draw. Reading a trace
is outside JAX's stable interface: where it fails, every draw is evaluated as it stands.
"""

import contextlib
import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxps.engine.batching import ChunkRule, chunk_size, redone, traced_map
from jaxps.engine.compiled.walking import Place, Take, bind, is_marked, walk
from jaxps.errors import InputError
from jaxps.estimators.sample import Sample, units_of
from jaxps.inference.draws import schemes
from jaxps.inference.functions.kernel_refits import Guide, guided, refitted
from jaxps.inference.functions.outlines import Function
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.regression import KINDS, Arrays, Kind
from jaxps.kernels.marking import trace_scope
from jaxps.kernels.status import first_failure

Guides = dict[Place, Guide]
# A treatment with these whole values has arms. Any other has two: zero, and the rest.
MOST_ARMS = 20
# So many draws make the products of a shared design efficient.
_REFITS_TOGETHER = 16
_LOOPS = ("scan", "while")
_JUMPS = ("sort", "floor", "ceil", "round", "sign", "stop_gradient", "cond")
_COUNTED = object()


class Path(enum.IntEnum):
    """The least trustworthy way in which the counts reach a step, outside our own fits."""

    SMOOTH = 0
    JUMP = 1
    LOOP = 2


def _regression(step: JaxprEqn) -> Kind | None:
    """Recognise a public fit, unless `vmap` or a derivative has changed its arguments."""
    kind = KINDS.get(step.params["name"]) if is_marked(step) else None
    if kind is None or len(step.invars) != len(kind.given) or len(step.outvars) != 3:
        return None
    ranks = [atom.aval.ndim for atom in (*step.invars, step.outvars[0])]  # type: ignore[attr-defined]
    expected = [{"x": 2}.get(name, 1) for name in kind.given] + [1 + (kind.link == "multinomial")]
    return kind if all(map(int.__le__, ranks, expected)) else None


class Steps:
    """The trace itself, without the arrays that it closes over."""

    def __init__(self, jaxpr: Any, shapes: Any) -> None:
        self.jaxpr, self.shapes = jaxpr, shapes

    @cached_property
    def _reading(self) -> tuple[bool, Path, bool]:
        fits, paths = [], [Path.SMOOTH]

        def take(place: Place, step: JaxprEqn, given: list[Any]) -> list[Any]:
            if not any(value is _COUNTED for value in given):
                return [None] * len(step.outvars)
            fits.append(_regression(step))
            whole = any(a.aval.dtype.kind in "biu" for a in step.outvars)  # type: ignore[attr-defined]
            if step.primitive.name in _LOOPS:
                paths.append(Path.LOOP)
            elif step.primitive.name in _JUMPS or (whole and not is_marked(step)):
                paths.append(Path.JUMP)
            return [_COUNTED] * len(step.outvars)

        with contextlib.suppress(Exception):
            found = walk(self.jaxpr, [None] * len(self.jaxpr.constvars), [_COUNTED], take)
            return any(fits), max(paths), any(value is _COUNTED for value in found)
        return False, Path.LOOP, True

    @property
    def has_fits(self) -> bool:
        return self._reading[0]

    @property
    def path(self) -> Path:
        return self._reading[1]

    def check_weighted(self) -> None:
        if not self._reading[2]:
            raise InputError(
                "The function's answer does not depend on sample.weights. Draws and errors work by "
                "changing those, so give them to every mean and every fit."
            )

    def chunk(self, rows: int) -> ChunkRule:
        return partial(chunk_size, rows, _REFITS_TOGETHER if self.has_fits else 1)


class Drawn(NamedTuple):
    """A draw's answer, which is not to be used if the draw is `hard`."""

    answer: Any
    hard: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reweighted:
    constants: list[Array]
    ones: Array
    steps: Steps = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Function, sample: Sample) -> "Reweighted":
        """Trace the function. The sample must have its weights."""

        def under(counts: Array) -> object:
            return function(sample._replace(weights=sample.weights * counts))

        # In a fresh scope, even this would be compiled afresh.
        with trace_scope(None):
            ones = jnp.ones_like(sample.weights, float)
        program, shapes = jax.make_jaxpr(under, return_shape=True)(ones)
        return cls(list(program.consts), ones, Steps(program.jaxpr, shapes))

    def _answer(self, leaves: list[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.steps.shapes), map(jnp.asarray, leaves))

    def plain(self, counts: Array) -> Any:
        return self._answer(jax.core.eval_jaxpr(self.steps.jaxpr, self.constants, counts))

    def _with(self, counts: Array, take: Take) -> Any:
        return self._answer(walk(self.steps.jaxpr, self.constants, [counts], take))

    def _with_fits(self, counts: Array, fit: Callable[[Place, Kind, Arrays], Any]) -> Any:
        def take(place: Place, step: JaxprEqn, given: list[Any]) -> list[Array]:
            if (kind := _regression(step)) is None:
                return bind(step, given)
            arrays = Arrays(**dict(zip(kind.given, map(jnp.asarray, given), strict=True)))
            return list(fit(place, kind, arrays))

        return self._with(counts, take)

    def whole(
        self, solve: Callable[[Kind, Arrays], tuple[Any, Guide]] = guided
    ) -> tuple[Any, Guides]:
        """Return the whole sample's answer, and what its fits leave for the draws."""
        guides = Guides()

        def fit(place: Place, kind: Kind, arrays: Arrays) -> Any:
            found, guides[place] = solve(kind, arrays)
            return found

        if self.steps.has_fits:
            with contextlib.suppress(Exception):
                return self._with_fits(self.ones, fit), lax.stop_gradient(guides)
        return self.plain(self.ones), {}

    def drawn(self, guides: Guides, counts: Array) -> Drawn:
        doubts = []

        def fit(place: Place, kind: Kind, arrays: Arrays) -> Any:
            found, hard = refitted(kind, guides[place], arrays)
            doubts.append(hard)
            return found

        answer = self._with_fits(counts, fit) if guides else self.plain(counts)
        return Drawn(answer, jnp.array(doubts, bool).any())

    def cause(self) -> Array:
        """Return the status of the first of our own fits that fails in the whole sample."""
        statuses = []

        def take(place: Place, step: JaxprEqn, given: list[Any]) -> list[Array]:
            results = bind(step, given)
            if _regression(step) or (is_marked(step) and "minimize" in step.params["name"]):
                statuses.append(results[-2].max().astype(jnp.int32))
            return results

        with contextlib.suppress(Exception):
            self._with(self.ones, take)
        return first_failure(*statuses, jnp.int32(0))


def plan_for(sample: Sample, stratify: bool) -> schemes.Plan:
    """Plan the draws of a function, whose treatment may be anything."""
    xp, weights, (cluster, strata) = namespace(sample), sample.weights, units_of(sample)
    if not stratify:
        return schemes.equal_plan(xp.zeros_like(weights), weights, cluster, False, 2, strata)
    if getattr(sample.d, "shape", None) != weights.shape:
        raise InputError("Draws are stratified by the Sample's d, which must have one value a row.")
    d = xp.asarray(sample.d, float)
    arms = xp.where(((d == d.round()) & (d >= 0) & (d < MOST_ARMS)).all(), d, d != 0)
    return schemes.equal_plan(arms, weights, cluster, True, MOST_ARMS)


def _counts(
    scheme: str, function: Reweighted, plan: schemes.Plan, words: Array, number: Array
) -> Array:
    return schemes.draw_counts(plan, scheme, words, number, function.ones.dtype)


def _plain_draws(
    scheme: str, draws: int, function: Reweighted, plan: schemes.Plan, words: Array
) -> tuple[Any, Any]:
    counts = partial(_counts, scheme, function, plan, words)
    found = traced_map(lambda i: function.plain(counts(i)), draws, chunk_size(len(function.ones)))
    return function.plain(function.ones), found


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guided_draws(
    scheme: str, draws: int, function: Reweighted, plan: schemes.Plan, words: Array
) -> tuple[Any, Any]:
    (answer, guides), rows = function.whole(), len(function.ones)
    counts = partial(_counts, scheme, function, plan, words)
    chunk = function.steps.chunk(rows)()
    found, hard = traced_map(lambda i: function.drawn(guides, counts(i)), draws, chunk)
    numbers, size = lax.iota(jnp.int32, draws), min(chunk_size(rows), max(draws // 16, 1))
    return answer, redone(lambda i: function.plain(counts(i)), numbers, hard, found, size)


# A search has no derivative.
_guided_draws.defjvp(
    lambda scheme, draws, *both: jax.jvp(partial(_plain_draws, scheme, draws), *both)
)


def traced_draws(
    function: Reweighted, plan: schemes.Plan, scheme: str, words: Array, draws: int
) -> tuple[Any, Any]:
    """Return the whole sample's answer and the draws' answers, inside traced code."""
    route = _guided_draws if function.steps.has_fits else _plain_draws
    return route(scheme, draws, function, plan, words)
