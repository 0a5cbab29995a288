"""The studies by name."""

import itertools
from pathlib import Path
from typing import Any

from jaxps.errors import check_choice, check_count
from jaxps.simulation.studies import frolich, kitagawa_muris, li_lawson, pohlmeier
from jaxps.simulation.studies.study import Run, beside_published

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
    executor: Any = None,
    checkpoint: Path | None = None,
) -> list[dict[str, Any]]:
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


def as_text(rows: list[dict[str, Any]]) -> str:
    """The cells side by side, with a star on those more than three errors apart."""

    def number(value: float | None, digits: int) -> str:
        return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"

    width = max(len(row["cell"]) for row in rows)
    lines, compared, apart = [], 0, 0
    for table, cells in itertools.groupby(rows, lambda row: row["table"]):
        lines.append(
            f"\n{'Table ' + table:<{width}} {'published':>10} {'ours':>10} {'MC error':>10}"
        )
        for row in cells:
            far = row["z"] is not None and abs(row["z"]) > 3
            compared, apart = compared + (row["z"] is not None), apart + far
            published, ours = number(row["published"], 6), number(row["ours"], 4)
            error = number(row["mc_se"], 2) + (" *" if far else "  ")
            lines.append(f"{row['cell']:<{width}} {published:>10} {ours:>10} {error:>12}".rstrip())
    lines.append(f"\n* {apart} of {compared} published cells are over three combined errors away.")
    return "\n".join(lines).lstrip()
