"""Writing a report in the format that its file's name asks for."""

import os
from pathlib import Path

from jaxps.errors import InputError, require
from jaxps.render import latex, pages, sheets, word
from jaxps.render.document import Report

_WRITERS = {".docx": word.write, ".tex": latex.write, ".xlsx": sheets.write}
_NEEDS = {".docx": "docx", ".xlsx": "openpyxl"}


def checked(path: str | os.PathLike[str]) -> Path:
    """Refuse a path whose format cannot be written here."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The report needs the path of a file, not {path!r}.")
    if module := _NEEDS.get(Path(path).suffix.lower()):
        require(module, "paper")
    return Path(path).expanduser()


def write(report: Report, path: str | os.PathLike[str]) -> None:
    path = checked(path)
    _WRITERS.get(path.suffix.lower(), pages.write)(report, path)
