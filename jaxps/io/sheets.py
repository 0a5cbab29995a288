"""One sheet of a workbook."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jaxps.errors import InputError, require, suggest
from jaxps.io import merges
from jaxps.io.cells import Cells, Typing, as_text, clean
from jaxps.io.containers import too_large, unpacked_limit
from jaxps.io.layout import HEAD_ROWS, Row, find_header
from jaxps.io.table import Table, Text, Values

# calamine holds every cell between the filled ones, at 32 bytes each.
MAX_EMPTY_CELLS = 20_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)[ >]")
_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def read_sheet(file: IO[bytes], wanted: str | None, decimal: str | None) -> Table:
    archive = zipfile.ZipFile(file) if zipfile.is_zipfile(file) else None
    parts = _sheet_parts(archive) if archive else {}
    if archive:
        unused = {part for name, part in parts.items() if wanted not in (None, name)}
        size = sum(item.file_size for item in archive.infolist() if item.filename not in unused)
        if size > (most := unpacked_limit(file)):
            raise too_large("The workbook", most)
    file.seek(0)
    calamine = require("python_calamine", "io")
    book = calamine.CalamineWorkbook.from_filelike(file)

    def load(name: str, merged: bool) -> Any:
        # Before 0.12, calamine always loads merged cells, and does not take the argument.
        asks = hasattr(calamine, "MergedCellsNotLoaded")
        return book.get_sheet_by_name(name, **({"load_merged_cells": merged} if asks else {}))

    def has_data(name: str) -> bool:
        if archive and name in parts:
            return any(map(_VALUE.search, _pieces(archive, parts[name])))
        return load(name, merged=False).start is not None

    if wanted is None:
        filled = list(filter(has_data, book.sheet_names))
        if len(filled) != 1:
            found = ", ".join(map(repr, filled)) or "none"
            raise InputError(f"The sheets with data are: {found}. Choose one with --sheet.")
        wanted = filled[0]
    if wanted not in book.sheet_names:
        hint = suggest(wanted, book.sheet_names) or f" The sheets are {book.sheet_names}."
        raise InputError(f"There is no sheet {wanted!r}.{hint}")
    if archive and wanted in parts:
        _refuse_sprawl(archive, parts[wanted], wanted)
    if archive and "content.xml" in archive.namelist():
        sheet = load(wanted, merged=False)
        spanned = any(b"-spanned" in xml for xml in _pieces(archive, "content.xml"))
        ranges = merges.of_open_document(archive, wanted) if spanned else []
    else:
        sheet = load(wanted, merged=True)
        ranges = sheet.merged_cell_ranges or []

    def stored() -> Iterator[Row]:
        for line, cells in enumerate(sheet.iter_rows() if sheet.start else (), 1):
            if cells.count("") < len(cells) and any(clean(cell) != "" for cell in cells):
                yield Row(line, cells)

    def rows(across: bool) -> Iterator[Row]:
        if not (ranges and sheet.start):
            return stored()
        return merges.filled_in(stored(), ranges, sheet.start[1], across)

    head = itertools.islice(rows(across=False), HEAD_ROWS)
    header, body = find_header([Row(row.line, list(map(clean, row.cells))) for row in head])
    names = list(map(str, header.cells))
    lines: list[int] = []

    def cells_of(positions: list[int]) -> dict[int, Cells]:
        picked = []
        lines.clear()
        for line, cells, *_ in rows(across=True):
            repeats = all(clean(c) == name for c, name in zip(cells, header.cells, strict=True))
            if line >= body[0].line and not repeats:
                lines.append(line)
                picked.append([cells[i] for i in positions])
        columns = {}
        for i, column in zip(positions, np.array(picked, object).T, strict=True):
            codes, values = pd.factorize(column)
            columns[i] = Cells(codes, list(map(clean, values)))
        return columns

    def read(positions: list[int], labels: set[int]) -> dict[int, Values]:
        columns = cells_of(positions)
        return Typing(names, np.array(lines), decimal).columns(columns, labels)

    def spelled(position: int) -> Text:
        return as_text(cells_of([position])[position])

    return Table(names, read, places=lambda: np.array(lines) - header.line - 1, spelled=spelled)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The file that holds each sheet of an .xlsx workbook."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    parts = {
        sheet.attrib["name"]: "xl/" + targets[value].removeprefix("/").removeprefix("xl/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.attrib.items()
        if key.endswith("}id") and value in targets
    }
    return {name: part for name, part in parts.items() if part in archive.namelist()}


def _pieces(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Read XML in chunks that overlap, so that every tag is whole in one of them."""
    with archive.open(part) as xml:
        tail = b""
        while piece := xml.read(2**20):
            yield tail + piece
            tail = piece[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _refuse_sprawl(archive: zipfile.ZipFile, part: str, name: str) -> None:
    """Refuse a sheet with a cell so far from the table that loading it would take gigabytes."""
    filled, last_row, letters = 0, 0, {b"A"}
    for piece in _pieces(archive, part):
        stated = None if filled else _DIMENSION.search(piece)
        if stated and _column_number(stated[1]) * int(stated[2]) <= MAX_EMPTY_CELLS:
            return
        if cells := _FILLED_CELL.findall(piece):
            filled, last_row = filled + len(cells), max(last_row, int(cells[-1][1]))
            letters |= {column for column, _ in cells}
    last_column = max(letters, key=_column_number)
    if last_row * _column_number(last_column) > MAX_EMPTY_CELLS + 10 * filled:
        raise InputError(
            f"The sheet {name!r} reaches row {last_row:,} and column {last_column.decode()}, but "
            f"is nearly all empty; the limit is {MAX_EMPTY_CELLS:,} empty cells. Delete the cells "
            "that lie far from the table."
        )
