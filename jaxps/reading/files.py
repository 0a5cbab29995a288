"""Reading a data file of any common format."""

import io
import sys
from pathlib import Path

import pandas as pd

from jaxps.errors import InputError, JaxpsError, require, suggest
from jaxps.reading import delimited
from jaxps.reading.cells import table_from_cells

_SIGNATURES = {
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"PAR1": ".parquet",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".zsav",
    b"HEADER RECORD*******LIB": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
}
_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_table(
    source: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a file, or standard input for "-". The content decides the format before the name."""
    name = "standard input" if source == "-" else source
    try:
        content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if not content.strip():
        raise InputError(f"{name} is empty.")
    kind = next((k for mark, k in _SIGNATURES.items() if content.startswith(mark)), None)
    # Old Stata and portable SPSS files have no signature. Text named .xls is read as text.
    suffix = Path(source).suffix.lower()
    kind = kind or (suffix if suffix in (*_STATISTICAL, ".parquet") else None)
    if sheet is not None and kind not in (".xlsx", ".xls"):
        raise InputError(f"--sheet is for Excel files, and {name} is not one.")
    if kind is None:
        rows, separator = delimited.split(delimited.decode(content, encoding), delimiter)
        return table_from_cells(rows, decimal, separator)
    try:
        if kind in _STATISTICAL:
            table = _statistical(io.BytesIO(content), _STATISTICAL[kind], encoding)
        elif kind == ".parquet":
            table = _parquet(io.BytesIO(content))
        else:
            table = _excel(io.BytesIO(content), sheet, decimal)
    except JaxpsError:
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(f"Cannot read {name} as a {kind} file: {error}") from error
    return table.rename(columns=lambda column: str(column).strip())


def _parquet(file: io.BytesIO) -> pd.DataFrame:
    return require("pyarrow.parquet", "io").read_table(file).to_pandas(ignore_metadata=True)


def _statistical(file: io.BytesIO, reader: str, encoding: str | None) -> pd.DataFrame:
    """Labelled numbers keep their codes, as in Stata and SPSS, where blank text is missing."""
    options = {"encoding": encoding} if encoding else {}
    table, _ = getattr(require("pyreadstat", "io"), reader)(file, **options)
    return table.replace(r"^\s*$", None, regex=True)


def _excel(file: io.BytesIO, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    require("python_calamine", "io")
    sheets = pd.read_excel(
        file, None, header=None, engine="calamine", dtype=object, na_filter=False
    )
    filled = {name: cells for name, cells in sheets.items() if cells.size}
    if sheet is None and len(filled) != 1:
        found = ", ".join(map(repr, filled)) or "none"
        raise InputError(f"The sheets with data are: {found}. Choose one with --sheet.")
    if sheet is not None and sheet not in sheets:
        raise InputError(f"There is no sheet {sheet!r}.{suggest(sheet, sheets)}")
    cells = next(iter(filled.values())) if sheet is None else sheets[sheet]
    rows = [(line, list(row)) for line, row in enumerate(cells.to_numpy(), 1)]
    return table_from_cells(rows, decimal, None)
