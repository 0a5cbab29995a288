"""The docstrings of the public names, from which the reference manual is generated."""

import dataclasses
import doctest
import enum
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxps as ps

# Of the option objects, only the constructors and the fields are public.
WITH_METHODS = (
    ps.ArmsWeighing,
    ps.Comparison,
    ps.Contrasts,
    ps.Inferred,
    ps.Outcomes,
    ps.Pooled,
    ps.Result,
    ps.Sensitivity,
    ps.Simulation,
    ps.Status,
    ps.Weighing,
)


def members(kind):
    """Return the names of a class's public methods and properties."""
    if kind is ps.Estimator:
        return ["__call__"]
    if kind.__name__ in ps.designs.__all__:
        return ["__call__", "true_effect"]
    if kind not in WITH_METHODS:
        return []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxps.")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def public():
    """Return every public function, class and method once, by its qualified name."""
    found = []
    for module in (ps, ps.kernels, ps.designs, ps.datasets):
        found += filter(callable, (getattr(module, name) for name in module.__all__))
    for kind in list(filter(inspect.isclass, found)):
        found += filter(inspect.isfunction, (getattr(kind, name) for name in members(kind)))
    return {f"{one.__module__}.{one.__qualname__}": one for one in found}


def fields(kind):
    """Return the names that a class's docstring must explain."""
    names = {name for name in members(kind) if not inspect.isfunction(getattr(kind, name))}
    if issubclass(kind, enum.Enum):
        return names | set(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return names | {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    if issubclass(kind, tuple):
        return names | {*kind._fields, *getattr(kind, "_keywords", ())}
    for base in kind.__mro__:
        if base.__module__.startswith("jaxps.") and "__init__" in vars(base):
            names |= set(re.findall(r"\bself\.([a-z]\w*)", inspect.getsource(base.__init__)))
    # A constructor may also call a method.
    return {name for name in names if not inspect.isfunction(getattr(kind, name, None))}


def faults(one):
    # Not `inspect.getdoc`, with which a base class's docstring would pass for a missing one.
    text = inspect.cleandoc(one.__doc__ or "")
    sections = dict(re.findall(r"^(\w+):\n((?:(?: {4}.*)?\n)+)", text + "\n", re.MULTILINE))
    if inspect.isclass(one):
        wanted, listed = fields(one), sections.get("Attributes") or sections.get("Args", "")
    else:
        signature = inspect.signature(one)
        wanted, listed = set(signature.parameters) - {"self"}, sections.get("Args", "")
        if signature.return_annotation is not None and not sections.get("Returns", "").strip():
            yield "no Returns"
    named = set(re.findall(r"^ {4}\**(\w+): \S", listed, re.MULTILINE))
    # An attribute is explained once, by the class that brings it.
    inherited = "".join(base.__doc__ or "" for base in getattr(one, "__mro__", [])[1:])
    explained = named | set(re.findall(r"^ +(\w+): \S", inherited, re.MULTILINE))
    yield from (f"no entry for {name}" for name in sorted(wanted - explained))
    yield from (f"an entry for {name}, which it lacks" for name in sorted(named - wanted))
    if ">>> " not in sections.get("Examples", ""):
        yield "no example"
    if not text.partition("\n")[0].endswith("."):
        yield "no sentence on the first line"


def test_every_public_name_has_its_arguments_what_it_returns_and_an_example():
    assert {name: found for name, one in public().items() if (found := list(faults(one)))} == {}


def test_an_incomplete_docstring_is_noticed():
    def add(a: int, b: int) -> int:
        """Add two numbers

        Args:
            a: The first.
            c: The third.
        """

    assert list(faults(add)) == [
        "no Returns",
        "no entry for b",
        "an entry for c, which it lacks",
        "no example",
        "no sentence on the first line",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxps.errors.JaxpsWarning")
def test_the_examples_print_what_they_show(tmp_path, monkeypatch):
    # One test, so that the examples share a process and its compiled programs.
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    parser, runner, failures = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False), []
    for name, one in public().items():
        names = {"ps": ps, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
        test = parser.get_doctest(one.__doc__, names, name, None, None)
        assert runner.run(test, out=failures.append).attempted, name
        plt.close("all")
    assert not failures, "".join(failures)
