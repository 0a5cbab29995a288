"""A report as a LaTeX document, with its figures in a folder beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

from jaxps.render import charts
from jaxps.render.document import INDENT, Chart, Report, Table, printable
from jaxps.render.manuscript import Heading, parts

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\setlength{\tabcolsep}{4pt}
\begin{document}"""
# Braces keep a bracket or a star from being read as an option of the line break before it.
_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[*"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\u00a0": "~"}
_SYMBOLS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "−": "-", "×": r"\times", "√": r"\surd"}
_SYMBOLS |= {"α": r"\alpha", "β": r"\beta", "γ": r"\gamma", "Γ": r"\Gamma", "λ": r"\lambda"}
_SYMBOLS |= {"μ": r"\mu", "χ": r"\chi", "∞": r"\infty"}
_SYMBOLS |= {power: f"^{digit}" for digit, power in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_TRANSLATION = str.maketrans(_ESCAPES | {sign: f"${code}$" for sign, code in _SYMBOLS.items()})
# In characters: labels wrap beyond the first, and a table beyond the second gets a smaller font.
_LONGEST_LABEL, _WIDE = 34, 105


def escaped(text: str) -> str:
    return printable(text).translate(_TRANSLATION).replace("--", "-{}-")


def write(report: Report, path: Path) -> None:
    content = list(parts(report))
    figures = [part for part in content if isinstance(part, Chart)]
    folder = path.with_name(re.sub(r"[^A-Za-z0-9-]", "-", path.stem) + "-figures")
    names = {id(chart): f"{number}-{chart.name}.pdf" for number, chart in enumerate(figures, 1)}

    def saved(chart: Chart) -> None:
        folder.mkdir(exist_ok=True)
        charts.save(chart, folder / names[id(chart)], "pdf")

    has_figures, lines = bool(charts.drawn(figures, saved)), [_PREAMBLE]
    for part in content:
        if isinstance(part, Heading):
            lines.append(rf"\{'sub' * (not part.is_title)}section*{{{escaped(part.text)}}}")
        elif isinstance(part, Table):
            lines.append("\n".join(_table(part)))
        elif not isinstance(part, Chart):
            lines.append(escaped(part))
        elif has_figures:
            size = r"width=\linewidth,height=0.85\textheight,keepaspectratio"
            picture = rf"\includegraphics[{size}]{{{folder.name}/{names[id(part)]}}}"
            lines.append(rf"\parbox{{\linewidth}}{{{picture}\par {escaped(part.caption)}}}")
    path.write_text("\n\n".join([*lines, "\\end{document}\n"]), "utf-8")


def _table(table: Table) -> Iterator[str]:
    def cell(text: str, is_figure: bool) -> str:
        label = escaped(text.lstrip(INDENT).rstrip())
        depth = (len(text) - len(text.lstrip(INDENT))) // len(INDENT)
        return r"\quad " * depth + (label.replace("-", "$-$") if is_figure else label)

    def stacked(heading: str) -> str:
        lines = re.findall(r"\S.{0,13}(?=\s|$)|\S+", heading)
        return r"\shortstack{" + r"\\".join(map(escaped, lines)) + "}"

    widths = [max(map(len, column.cells), default=0) for column in table.columns]
    label = rf">{{\raggedright\arraybackslash}}p{{{_LONGEST_LABEL / 2}em}}"
    kinds = [
        "c" if column.numeric else "l" if width <= _LONGEST_LABEL else label
        for column, width in zip(table.columns, widths, strict=True)
    ]
    length = min(widths[0], _LONGEST_LABEL) + sum(max(width, 8) + 2 for width in widths[1:])
    yield "{" + (r"\small" if length < _WIDE else r"\scriptsize")
    yield rf"\begin{{longtable}}{{{''.join(kinds)}}}"
    title = rf"\makebox[0pt][c]{{\parbox{{\textwidth}}{{\normalsize {escaped(table.title)}}}}}"
    yield rf"\multicolumn{{{len(kinds)}}}{{c}}{{{title}}} \\[6pt]"
    yield r"\toprule"
    if table.groups:
        spans = (rf"\multicolumn{{{span}}}{{c}}{{{escaped(text)}}}" for text, span in table.groups)
        yield " & ".join(spans) + r" \\"
        start = 1
        for text, span in table.groups:
            yield from [rf"\cmidrule(lr){{{start}-{start + span - 1}}}"] * bool(text)
            start += span
    yield " & ".join(stacked(column.heading) for column in table.columns) + r" \\"
    yield r"\midrule \endhead"
    for row in table.rows:
        cells = (cell(text, one.numeric) for text, one in zip(row, table.columns, strict=True))
        yield " & ".join(cells) + r" \\"
    yield r"\bottomrule \end{longtable}}"
    yield rf"{{\footnotesize {escaped(table.note)}\par}}"
