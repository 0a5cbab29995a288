"""Text in any encoding, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO

from jaxps.errors import InputError

MAX_LINE = 16_000_000
BLOCK = 2**23

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Exports of fixed width pad a text with NULs. Damage leaves longer runs, and anywhere.
_PADDING = re.compile(rb'(?<=[^\d\x00])\x00{1,255}(?=[,;\t|"\n])')
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def blocks(file: IO[bytes], encoding: str | None, tell: Callable[[str], None]) -> Iterator[bytes]:
    """Every line ends in a line feed, whatever the file has. `tell` takes the warnings."""
    rest, first = b"", True
    for piece in _pieces(file, encoding):
        rest += piece
        # A carriage return at the very end may be the first half of a Windows line end.
        cut = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1
        if cut:
            block, rest = rest[:cut], rest[cut:]
            yield _tidy(block, first, tell)
            first = False
        if len(rest) > MAX_LINE:
            raise InputError(
                f"A line is longer than the limit of {MAX_LINE / 1e6:.0f} MB. Is the file a table?"
            )
    if rest := rest.rstrip(b"\x1a\x00"):
        yield _tidy(rest + b"\n", first, tell)


def refuse_nul(block: bytes, first_line: int) -> None:
    if (at := block.find(b"\x00")) >= 0:
        line = first_line + block.count(b"\n", 0, at)
        raise InputError(f"Line {line} holds a NUL byte: the file is damaged, or is not a table.")


def _pieces(file: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    file.seek(0)
    encoding = encoding or _wide_encoding(file.read(2000))
    file.seek(0)
    if encoding is None:
        yield from iter(lambda: file.read(BLOCK), b"")
        return
    try:
        "a".encode(encoding)  # Also refuses the codecs that are not for text.
        decoder = codecs.getincrementaldecoder(encoding)()
        while piece := file.read(BLOCK):
            yield decoder.decode(piece).encode()
        yield decoder.decode(b"", True).encode()
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeError as error:
        at = file.tell() - len(getattr(error, "object", "")) + getattr(error, "start", 0)
        raise InputError(f"The file is not {encoding} text (byte {at}); see --encoding.") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.rstrip(b"\x00").count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def _tidy(block: bytes, first: bool, tell: Callable[[str], None]) -> bytes:
    while first and block.startswith(codecs.BOM_UTF8):
        block = block[3:]
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x00" in block:
        block = _PADDING.sub(b"", block)
    if block.isascii() or b"\x00" in block:
        return block
    try:
        block.decode()
    except UnicodeDecodeError:
        tell("The file is not UTF-8 and was read as Windows-1252; --encoding chooses another.")
        return leniently(block).encode()
    return block


def leniently(text: bytes, encoding: str = "utf-8") -> str:
    """Decode as Windows-1252 only the bytes that do not fit, so that the rest is not garbled."""
    return text.decode(encoding, "surrogateescape").translate(_WINDOWS_1252)
