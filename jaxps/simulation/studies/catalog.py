"""The studies by name."""

import itertools
from pathlib import Path

from jaxps.engine.executors import Executor
from jaxps.errors import check_choice, check_count
from jaxps.simulation.studies import frolich, kitagawa_muris, li_lawson, pohlmeier
from jaxps.simulation.studies.study import Cell, Run, beside_published

STUDIES = {
    "pohlmeier": pohlmeier,
    "frolich": frolich,
    "li-lawson": li_lawson,
    "kitagawa-muris": kitagawa_muris,
}


def replicate_study(
    name: str,
    tables: list[str] | None = None,
    reps: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: Path | None = None,
) -> list[Cell]:
    """Run what the tables need, by default all at the published size, and compare each cell."""
    check_choice("study", name, STUDIES)
    study = STUDIES[name]
    known = {table.casefold(): table for table in study.TABLES}
    wanted = tuple(known.get(table.casefold(), table) for table in tables or study.TABLES)
    for table in wanted:
        check_choice("table", table, study.TABLES)
    if reps is not None:
        check_count("reps", reps, 4)
    run = Run(wanted, reps, check_count("seed", seed, 0), executor, checkpoint)
    figures = [figure for figure in study.figures(run) if figure.table in wanted]
    return beside_published(name, sorted(figures, key=lambda f: study.TABLES.index(f.table)))


def as_text(rows: list[Cell]) -> str:
    """The cells side by side, with a star on those more than three errors apart."""
    width = max(len(row["cell"]) for row in rows)
    altered = any("altered" in row for row in rows)
    heading = f"{'published':>10} {'ours':>10} {'MC error':>10}"
    heading += f"   {'altered':>10} {'MC error':>10}" if altered else ""
    lines = []
    for table, cells in itertools.groupby(rows, lambda row: row["table"]):
        lines.append(f"\n{'Table ' + table:<{width}} {heading}")
        for row in cells:
            line = f"{row['cell']:<{width}} {_number(row['published'], 6):>10}"
            line += _reading(row["ours"], row["mc_se"], row["z"])
            line += _reading(row.get("altered"), row.get("altered_mc_se"), row.get("altered_z"))
            lines.append(line.rstrip())
    gaps = [row["z"] for row in rows]
    lines.append(f"\n* {_tally(gaps)} published cells are over three combined errors away.")
    if altered:
        gaps = [row.get("altered_z") for row in rows]
        lines.append(f"  Under the altered reading (see docs/replication.md), {_tally(gaps)} are.")
    return "\n".join(lines).lstrip()


def _number(value: float | None, digits: int) -> str:
    return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def _distant(z: float | None) -> bool:
    return z is not None and abs(z) > 3


def _reading(value: float | None, error: float | None, z: float | None) -> str:
    return f" {_number(value, 4):>10} {_number(error, 2):>10} {'*' if _distant(z) else ' '}"


def _tally(gaps: list[float | None]) -> str:
    return f"{sum(map(_distant, gaps))} of {sum(z is not None for z in gaps)}"
