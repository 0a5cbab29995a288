"""The studies by name."""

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
