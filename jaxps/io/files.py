"""Reading a data file of any common format."""

import dataclasses
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from jaxps.errors import InputError, JaxpsError, JaxpsWarning, check_choice
from jaxps.io.arrow import read_arrow
from jaxps.io.containers import open_file
from jaxps.io.delimited import TextFile
from jaxps.io.sheets import read_sheet
from jaxps.io.statistical import STATISTICAL, read_statistical
from jaxps.io.table import Table, Values

_WORKBOOKS = (".xlsx", ".xls")


def read_table(
    source: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the names in a file, or in standard input for "-". The values are read on demand."""
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    name = "standard input" if source == "-" else source
    with ExitStack() as stack:
        file, kind = open_file(source, name, stack)
        if sheet is not None and kind not in _WORKBOOKS:
            raise InputError(f"--sheet is for Excel files, and {name} is not one.")
        with _naming_damage(name, kind):
            if kind is None:
                text = TextFile(file, encoding, delimiter, decimal)
                table = Table(text.names, text.read, places=text.places, spelled=text.spelled)
            elif kind in _WORKBOOKS:
                table = read_sheet(file, sheet, decimal)
            elif kind in STATISTICAL:
                table = read_statistical(file, kind, encoding)
            else:
                table = read_arrow(file, kind)

        def read(positions: list[int], labels: set[int]) -> Mapping[int, Values]:
            with _naming_damage(name, kind):
                return table.read(positions, labels)

        # The file stays open for as long as its columns can be asked for.
        weakref.finalize(read, stack.pop_all().close)
    return dataclasses.replace(table, read=read)


@contextmanager
def _naming_damage(name: str, kind: str | None) -> Iterator[None]:
    try:
        yield
    except (JaxpsError, JaxpsWarning, MemoryError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(f"Cannot read {name} as a {kind or 'text'} file: {error}") from error
