"""The files of Stata, SPSS and SAS."""

import codecs
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxps.errors import require, warn
from jaxps.io.date_formats import as_dates
from jaxps.io.decoding import leniently
from jaxps.io.table import Table, Values

STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# Latin-1 maps every byte to a character, so decoding never fails and can be undone.
_BYTES = "ISO-8859-1"
_BAD_BYTE = re.compile("byte sequence|codec can't decode|convert string")


def read_statistical(file: IO[bytes], kind: str, encoding: str | None) -> Table:
    """Labelled numbers keep their codes, as in Stata and SPSS, where blank text is missing."""
    reader = getattr(require("pyreadstat", "io"), STATISTICAL[kind])
    options = {"encoding": encoding} if encoding and kind != ".por" else {}
    decoder = _Decoder(encoding or "utf-8")

    def load(**more: object) -> Any:
        file.seek(0)
        return reader(file, **options, **more)

    def despite_odd_bytes(read: Callable[[], Any]) -> Any:
        try:
            return read()
        except Exception as error:
            if decoder.active or kind == ".por" or not _BAD_BYTE.search(str(error)):
                raise
        options["encoding"], decoder.active = _BYTES, True
        return read()

    described = despite_odd_bytes(lambda: load(metadataonly=True)[1])
    if not decoder.active and not encoding and described.file_encoding:
        decoder.encoding = described.file_encoding
    names = [decoder(name).strip() for name in described.column_names]
    formats = list(map(described.original_variable_types.get, described.column_names))
    words = {
        decoder(name).strip(): {decoder(code): decoder(word) for code, word in labels.items()}
        for name, labels in described.variable_value_labels.items()
    }

    def chosen(positions: list[int]) -> list[pd.Series]:
        stored = (load(metadataonly=True)[1] if decoder.active else described).column_names
        frame = load(usecols=[stored[i] for i in positions])[0]
        return [frame[stored[i]] for i in positions]

    def read(positions: list[int], labels: set[int]) -> dict[int, Values]:
        columns: dict[int, Values] = {}
        for i, column in zip(positions, despite_odd_bytes(lambda: chosen(positions)), strict=True):
            if decoder.active and column.dtype.kind == "O":
                column = decoder.column(names[i], column)
            column = column.replace(r"^\s*$", None, regex=True)
            columns[i] = as_dates(column, kind, formats[i] or "")
        return columns

    texts = (decoder(text or "").strip() for text in described.column_labels)
    variable_labels = {name: text for name, text in zip(names, texts, strict=False) if text}
    return Table(names, read, words, variable_labels=variable_labels)


class _Decoder:
    """Decodes the text of a file that had to be read as bytes, once it is `active`."""

    def __init__(self, encoding: str) -> None:
        self.encoding, self.active = encoding, False

    def __call__(self, value: Any) -> Any:
        if not (self.active and isinstance(value, str)):
            return value
        return leniently(value.encode(_BYTES), self._codec)

    @property
    def _codec(self) -> str:
        try:
            return codecs.lookup(self.encoding).name
        except LookupError:
            return "utf-8"

    def column(self, name: str, column: pd.Series) -> pd.Series:
        codes, values = pd.factorize(column)
        texts = list(map(self, values))
        for stored, text in zip(values, texts, strict=True):
            if not isinstance(text, str):
                continue
            if text != stored.encode(_BYTES).decode(self._codec, "ignore"):
                warn(
                    f"Column {name!r} is not all {self.encoding} text, and {text[:40]!r} was read "
                    "as Windows-1252; --encoding chooses another."
                )
                break
        return pd.Series(np.array([*texts, None], object)[codes])
