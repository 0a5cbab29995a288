"""A summary for a notebook, and a report as one web page that loads nothing and runs nothing."""

import base64
import functools
import io
from pathlib import Path
from typing import TYPE_CHECKING

from jaxps.render import charts
from jaxps.render.document import Chart, Report, Summary, printable
from jaxps.render.manuscript import numbered, versions

if TYPE_CHECKING:
    from jinja2 import Environment

_FIGURE_SPACE = "\u2007"


def fragment(summary: Summary) -> str:
    return _templates().get_template("notebook.html").render(summary=summary)


def write(report: Report, path: Path) -> None:
    pictures = charts.drawn(report.charts, _picture)
    template, paper = _templates().get_template("report.html"), numbered(report.paper())
    page = template.render(report=report, paper=paper, pictures=pictures, versions=versions())
    path.write_text(page, "utf-8")


def _picture(chart: Chart) -> str:
    # Inside an <img>, an SVG can neither run a script nor fetch anything.
    buffer = io.BytesIO()
    charts.save(chart, buffer, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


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
    environment.filters.update(text=printable, digits=_digits)
    return environment


def _digits(cell: str) -> str:
    return cell.rstrip(" ").ljust(len(cell), _FIGURE_SPACE)
