"""A report as the parts of a manuscript, in their order, whatever the format."""

import platform
from collections.abc import Iterator, Sequence
from importlib import import_module, metadata
from typing import NamedTuple

from jaxps.render.document import Chart, Fact, Paper, Report, Table

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic")


class Heading(NamedTuple):
    text: str
    is_title: bool = False


# Text by itself is a paragraph.
Part = Heading | str | Table | Chart


def versions() -> list[Fact]:
    libraries = [(name, metadata.version(name)) for name in _LIBRARIES]
    # By name, because the package's root lies above this layer.
    ours = import_module("jaxps").__version__
    return [("jaxps", ours), ("Python", platform.python_version()), *libraries]


def _with_numbers(tables: Sequence[Table], series: str) -> list[Table]:
    return [
        one._replace(title=f"Table {series}{i}. {one.title}") for i, one in enumerate(tables, 1)
    ]


def numbered(paper: Paper) -> Paper:
    figures = enumerate(paper.figures, 1)
    return paper._replace(
        tables=_with_numbers(paper.tables, ""),
        figures=[one._replace(caption=f"Figure {i}. {one.caption}") for i, one in figures],
        supplement=_with_numbers(paper.supplement, "S"),
    )


def parts(report: Report) -> Iterator[Part]:
    hidden = [
        t._replace(title=t.title or one.title) for one in report.confounding for t in one.tables
    ]
    paper = report.paper()
    paper = numbered(paper._replace(supplement=[*paper.supplement, report.rows, *hidden]))
    seeds = "".join(f" The {n.lower()} was {seed}." for n, seed in report.seeds if "seed" in n)
    software = "The analysis used {} {}, on {} {} and JAX {}.".format(
        *versions()[0], *versions()[1], versions()[2][1]
    )
    yield Heading(paper.title, True)
    yield Heading("Statistical analysis")
    yield from [*report.story, software + seeds]
    yield Heading("Results")
    yield from paper.results
    for one in report.confounding:
        yield from (f"{name}: {fact}." for name, fact in one.facts)
    yield Heading("References")
    yield from report.references
    doubts = [text for one in (report.summary, *report.confounding) for text in one.warnings]
    if doubts:
        yield Heading("Warnings to resolve before submission")
        yield from doubts
    yield from paper.tables
    yield from paper.figures
    yield from paper.supplement
