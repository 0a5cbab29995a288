"""The merged cells of a sheet, whose value is stored in their first cell only."""

import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

from jaxps.io.layout import Row

# The first and the last cell of a range, each as a row and a column from 0.
Range = tuple[tuple[int, int], tuple[int, int]]

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def filled_in(rows: Iterable[Row], ranges: list[Range], left: int, across: bool) -> Iterator[Row]:
    """Give the cells that a merged cell covers its value.

    Args:
        rows: those that hold something of their own. A record that is two rows high stays one.
        left: the sheet's column at which they begin.
        across: fill other columns too, which would make a title look like a row of names.
    """
    starting = defaultdict[int, list[Range]](list)
    for span in ranges:
        starting[span[0][0] + 1].append(span)
    active: list[tuple[int, range, object]] = []
    for row in rows:
        cells = row.cells
        active = [one for one in active if one[0] >= row.line]
        for (_, first), (bottom, last) in starting.get(row.line, ()):
            if 0 <= first - left < len(cells):
                # A heading that has its row to itself is no value of the columns under it.
                wide = across and cells.count("") < len(cells) - 1
                columns = range(first - left, min((last if wide else first) - left + 1, len(cells)))
                active.append((bottom + 1, columns, cells[first - left]))
        for _, columns, value in active:
            for i in columns:
                cells[i] = value if cells[i] == "" else cells[i]
        yield row


def of_open_document(archive: zipfile.ZipFile, sheet: str) -> list[Range]:
    """List the ranges of a sheet in an .ods file, which calamine cannot do."""

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    ranges, row = list[Range](), 0
    with archive.open("content.xml") as xml:
        for _, element in ElementTree.iterparse(xml):
            if element.tag == f"{_TABLE}table-row":
                column = 0
                for cell in element:
                    down, right = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * right > 1:
                        ranges.append(((row, column), (row + down - 1, column + right - 1)))
                    column += count(cell, "columns-repeated")
                row += count(element, "rows-repeated")
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == sheet:
                    return ranges
                ranges, row = [], 0
    return []
