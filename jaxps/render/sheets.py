"""Finished tables as data frames and as an Excel workbook. Every cell is text."""

from pathlib import Path

import pandas as pd

from jaxps.errors import require
from jaxps.render.document import Report, Table, printable
from jaxps.render.manuscript import parts


def _inert(label: str) -> str:
    """Put a space before a label that a spreadsheet would run as a formula."""
    return "\u00a0" * label.startswith(("=", "+", "-", "@")) + printable(label)


def frame(table: Table) -> pd.DataFrame:
    """Return the cells, with the title and the note in `attrs`."""
    names = [_inert(", ".join(filter(None, (one.group, one.heading)))) for one in table.columns]
    cells = [one.cells if one.numeric else list(map(_inert, one.cells)) for one in table.columns]
    found = pd.DataFrame(zip(*cells, strict=True), columns=names)
    found.attrs = {"title": table.title, "note": table.note}
    return found


def write(report: Report, path: Path) -> None:
    """Write a sheet for each table, and one for the text."""
    book, content = require("openpyxl", "paper").Workbook(), list(parts(report))
    book.remove(book.active)
    sheets = {}
    for table in (part for part in content if isinstance(part, Table)):
        cells = frame(table)
        rows = [[table.title], list(cells), *cells.to_numpy().tolist(), [table.note]]
        sheets[table.title.partition(".")[0]] = rows
    texts = (part if isinstance(part, str) else getattr(part, "text", "") for part in content)
    sheets["Text"] = [[text] for text in texts if text]
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([printable(text) or None for text in row])
        for column in sheet.columns:
            longest = max((len(cell.value or "") for cell in column[1:-1]), default=0)
            sheet.column_dimensions[column[0].column_letter].width = min(longest + 2, 100)
            for cell in column:
                cell.data_type, cell.number_format = "s" if cell.value else "n", "@"
    book.save(path)
