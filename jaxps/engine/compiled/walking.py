"""Going through the steps of a trace, with the choice of how to take each one."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from jaxps.kernels.marking import PREFIX

# A step's position, after those of the calls that it lies within.
Place = tuple[int, ...]
Take = Callable[[Place, JaxprEqn, list[Any]], list[Any]]


def is_marked(step: JaxprEqn) -> bool:
    return step.primitive.name == "jit" and step.params["name"].startswith(PREFIX)


def bind(step: JaxprEqn, given: list[Any]) -> list[Any]:
    """Take a step as it stands."""
    with step.ctx.manager:
        results = step.primitive.bind(*given, **step.primitive.get_bind_params(step.params))
    return results if step.primitive.multiple_results else [results]


def walk(
    jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any], take: Take, within: Place = ()
) -> list[Any]:
    """Return the results. Each call of `jit` is entered, unless it is one of our marked kernels."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for position, step in enumerate(jaxpr.eqns):
        place, given = (*within, position), read(step.invars)
        if step.primitive.name == "jit" and not is_marked(step):
            inner = step.params["jaxpr"]
            results = walk(inner.jaxpr, inner.consts, given, take, place)
        else:
            results = take(place, step, given)
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)
