"""A summary for a notebook, and a report as one web page that loads nothing and runs nothing."""

import base64
import functools
import io
import itertools
import os
import platform
from collections.abc import Sequence
from importlib import import_module, metadata
from pathlib import Path
from typing import TYPE_CHECKING

from jaxps.errors import InputError, MissingExtraError, warn
from jaxps.render import charts
from jaxps.render.document import Chart, Column, Fact, Report, Summary, printable

if TYPE_CHECKING:
    from jinja2 import Environment

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic")
_FIGURE_SPACE = "\u2007"


def fragment(summary: Summary) -> str:
    return _templates().get_template("notebook.html").render(summary=summary)


def write(report: Report, path: str | os.PathLike[str]) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The report needs the path of a file, not {path!r}.")
    try:
        pictures = [(chart, _picture(chart)) for chart in report.charts]
    except MissingExtraError as error:
        warn(f"The report has no plots. {error}")
        pictures = []
    template = _templates().get_template("report.html")
    page = template.render(report=report, pictures=pictures, versions=_versions())
    Path(path).expanduser().write_text(page, "utf-8")


def _picture(chart: Chart) -> str:
    # Inside an <img>, an SVG can neither run a script nor fetch anything.
    buffer = io.BytesIO()
    charts.save(chart, buffer, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _versions() -> list[Fact]:
    libraries = [(name, metadata.version(name)) for name in _LIBRARIES]
    # By name, because the package's root lies above this layer.
    ours = import_module("jaxps").__version__
    return [("jaxps", ours), ("Python", platform.python_version()), *libraries]


@functools.cache
def _templates() -> "Environment":
    # Imported here, since it would add to the start of every analysis.
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(text=printable, groups=_groups, digits=_digits)
    return environment


def _groups(columns: Sequence[Column]) -> list[tuple[str, int]]:
    """The shared headings, and how many columns each spans; nothing if there are none."""
    groups = [column.group for column in columns]
    return [(g, len(list(run))) for g, run in itertools.groupby(groups)] if any(groups) else []


def _digits(cell: str) -> str:
    return cell.replace(" ", _FIGURE_SPACE)
