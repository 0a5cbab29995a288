"""A report as a Word manuscript, with tables that can be edited."""

import io
from pathlib import Path
from typing import Any

from jaxps.errors import require
from jaxps.render import charts
from jaxps.render.document import INDENT, Chart, Report, Table, printable
from jaxps.render.manuscript import Heading, parts

_FONT = "Times New Roman"
# In points. A4, with margins that suit US Letter too.
_PAGE, _MARGIN = (595, 842), 57
_TEXT, _IN_TABLE, _SMALLEST = 11, 9, 7
# About the width of a digit, as a share of the font's size, and a cell's margins in points.
_DIGIT, _PADDING = 0.48, 12
_LONGEST_LABEL = 30


def write(report: Report, path: Path) -> None:
    manuscript, content = _Manuscript(), list(parts(report))
    figures = [part for part in content if isinstance(part, Chart)]
    pictures = {id(chart): picture for chart, picture in charts.drawn(figures, _picture)}
    for part in content:
        if isinstance(part, Heading):
            manuscript.heading(part)
        elif isinstance(part, Table):
            manuscript.table(part)
        elif not isinstance(part, Chart):
            manuscript.document.add_paragraph(printable(part))
        elif id(part) in pictures:
            manuscript.figure(part, pictures[id(part)])
    manuscript.document.save(str(path))


def _picture(chart: Chart) -> io.BytesIO:
    charts.save(chart, buffer := io.BytesIO(), "png", dpi=300)
    return buffer


def _widths(table: Table) -> list[float]:
    """Return the characters that each column needs. Headings and the rows' labels may wrap."""
    cells = [max(map(len, column.cells), default=0) for column in table.columns]
    words = [max(map(len, column.heading.split()), default=0) for column in table.columns]
    cells[0] = min(cells[0], _LONGEST_LABEL)
    return [max(cell, 1.15 * word, 4) for cell, word in zip(cells, words, strict=True)]


class _Manuscript:
    def __init__(self) -> None:
        self.docx: Any = require("docx", "paper")
        self.points, self.document = self.docx.shared.Pt, self.docx.Document()
        self.document.core_properties.author = self.document.core_properties.comments = ""
        sizes = {"Normal": _TEXT, "Caption": _TEXT - 1, "Heading 1": _TEXT + 1, "Title": _TEXT + 4}
        for name, size in sizes.items():
            style = self.document.styles[name]
            # The template's own fonts, colours and rules would override ours.
            for old in style.element.xpath("w:rPr | w:pPr/w:pBdr"):
                old.getparent().remove(old)
            style.font.name, style.font.size = _FONT, self.points(size)
            style.font.bold = name in ("Title", "Heading 1")
            style.paragraph_format.space_after = self.points(6)
        self.cell_style = self.document.styles.add_style("Table Text", 1)
        self.cell_style.base_style = self.document.styles["Normal"]
        self.cell_style.font.size, spacing = (
            self.points(_IN_TABLE),
            self.cell_style.paragraph_format,
        )
        spacing.space_before = spacing.space_after = self.points(1.5)
        spacing.line_spacing = 1
        self._set_up(self.document.sections[0], False)
        self.is_wide, self.last = False, ""

    def _set_up(self, section: Any, is_wide: bool) -> None:
        section.orientation = int(is_wide)
        section.page_width, section.page_height = map(self.points, _PAGE[:: -1 if is_wide else 1])
        for side in ("left", "right", "top", "bottom"):
            setattr(section, f"{side}_margin", self.points(_MARGIN))

    def _start(self, kind: str, is_wide: bool, style: str | None) -> Any:
        """Return an exhibit's first paragraph. Only figures, and the supplement, share pages."""
        turned, self.is_wide = is_wide != self.is_wide, is_wide
        if turned:
            self._set_up(self.document.add_section(), is_wide)
        paragraph = self.document.add_paragraph(style=style)
        shape = paragraph.paragraph_format
        shape.page_break_before = not turned and (kind == "table" or kind != self.last)
        shape.keep_with_next, shape.space_before, self.last = True, self.points(14), kind
        return paragraph

    def _caption(self, paragraph: Any, text: str) -> None:
        number, stop, rest = printable(text).partition(". ")
        paragraph.add_run(number + stop).bold = True
        paragraph.add_run(rest)

    def heading(self, heading: Heading) -> None:
        self.document.add_heading(printable(heading.text), 0 if heading.is_title else 1)

    def figure(self, chart: Chart, picture: io.BytesIO) -> None:
        shape = self._start("figure", False, None).add_run().add_picture(picture)
        room = [self.points(length - 2 * _MARGIN) for length in (_PAGE[0], _PAGE[1] - 90)]
        scale = min(room[0] / shape.width, room[1] / shape.height, 1)
        shape.width, shape.height = int(scale * shape.width), int(scale * shape.height)
        self._caption(self.document.add_paragraph(style="Caption"), chart.caption)

    def table(self, content: Table) -> None:
        needs, rooms = _widths(content), [length - 2 * _MARGIN for length in _PAGE]
        sizes = [(room - _PADDING * len(needs)) / (_DIGIT * sum(needs)) for room in rooms]
        is_wide = sizes[0] < _IN_TABLE - 1
        size = max(min(int(2 * sizes[is_wide]) / 2, _IN_TABLE), _SMALLEST)
        widths = [_DIGIT * size * need + _PADDING for need in needs]
        kind = "supplement" if content.title.startswith("Table S") else "table"
        self._caption(self._start(kind, is_wide, "Caption"), content.title)
        table = self.document.add_table(0, len(needs))
        table.autofit = False
        for column, width in zip(table.columns, widths, strict=True):
            column.width = self.points(width * rooms[is_wide] / sum(widths))
        head = [[column.heading for column in content.columns]]
        if content.groups:
            head.insert(0, [text for g, span in content.groups for text in [g] + [""] * (span - 1)])
        rows = [*head, *content.rows]
        for number, texts in enumerate(rows):
            is_head, row = number < len(head), table.add_row()
            self._add(row._tr.get_or_add_trPr(), "cantSplit")
            if is_head:
                self._add(row._tr.get_or_add_trPr(), "tblHeader")
            rules = ["top"] * (not number) + ["bottom"] * (number in (len(head) - 1, len(rows) - 1))
            # A short table stays on one page, and a heading with the row under it.
            together = len(rows) < 15 or not any(texts[1:]) or number == len(rows) - 1
            for i, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                is_figure = content.columns[i].numeric
                self._fill(cell, text, size, is_head, is_figure, together)
                underlined = number < len(head) - 1 and bool(content.columns[i].group)
                self._rule(cell, rules + ["bottom"] * underlined, is_head)
        start = 0
        for group, span in content.groups:
            if group and span > 1:
                table.cell(0, start).merge(table.cell(0, start + span - 1))
            start += span
        note = self.document.add_paragraph(printable(content.note), self.cell_style)
        note.paragraph_format.space_before = self.points(5)

    def _fill(
        self, cell: Any, text: str, size: float, is_head: bool, is_figure: bool, together: bool
    ) -> None:
        (paragraph,) = cell.paragraphs
        paragraph._p.style, shape = self.cell_style.style_id, paragraph.paragraph_format
        shape.alignment, shape.keep_with_next = int(is_figure), together
        depth = (len(text) - len(text.lstrip(INDENT))) // len(INDENT)
        shape.left_indent = self.points(10 * depth)
        text = printable(text.strip())
        if text:
            run = paragraph.add_run(text.replace("-", "−") if is_figure and not is_head else text)
            run.bold, run.font.size = is_head or None, self.points(size)

    def _rule(self, cell: Any, sides: list[str], is_head: bool) -> None:
        if sides:
            borders = self._add(cell._tc.get_or_add_tcPr(), "tcBorders")
            for side in sides:
                self._add(borders, side, val="single", sz="6", color="000000")
        if is_head:
            cell.vertical_alignment = 3

    def _add(self, parent: Any, tag: str, **attributes: str) -> Any:
        named = {self.docx.oxml.ns.qn(f"w:{name}"): value for name, value in attributes.items()}
        parent.append(element := self.docx.oxml.OxmlElement(f"w:{tag}", named))
        return element
