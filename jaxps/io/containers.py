"""Opening a file, unpacking it, and telling its format."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import PurePath
from typing import IO

from jaxps.errors import InputError

# A packed file may grow to this size, or by this factor, whichever is more.
MAX_UNPACKED, MAX_GROWTH = 200_000_000, 200

_SIGNATURES = {
    rb"\x1f\x8b": ".gz",
    rb"BZh\d1AY&SY": ".bz2",
    rb"\xfd7zXZ\x00": ".xz",
    rb"PK\x03\x04|PK\x05\x06": ".zip",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"PAR1(?![ -~])": ".parquet",
    rb"ARROW1\x00|FEA1(?![ -~])": ".feather",
    rb"\xff\xff\xff\xff": ".arrows",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01": ".dta",
    rb"\$FL[23]": ".sav",
    rb"HEADER RECORD\*{7}LIB": ".xpt",
    rb"\x00{12}\xc2\xea\x81\x60": ".sas7bdat",
}
_BY_NAME = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".parquet", ".feather")
_SAVE, _UNPACK = "Save the table as CSV or Parquet.", "Unpack it first."
_FROM_R = "In R, save the table with write.csv() or arrow::write_parquet()."
_NOT_READ = {
    rb"X\n\x00\x00\x00|B\n[\x02\x03]\x00|A\n[23]\n\d{6}\n": ("an R .rds file", _FROM_R),
    rb"RD[XAB][23]\n": ("an R .rda (.RData) file", _FROM_R),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb".{257}ustar(\x00|  \x00)": ("a tar archive", _UNPACK),
    rb"\x89PNG|\xff\xd8\xff": ("an image", _SAVE),
    rb"%PDF-": ("a PDF document", _SAVE),
    rb"SQLite format 3": ("an SQLite database", _SAVE),
    rb"\x89HDF": ("an HDF5 file", _SAVE),
    rb"\x80[\x04\x05]\x95": ("a Python pickle", _SAVE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": ("an HTML or XML document", _SAVE),
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': ("a JSON document", _SAVE),
}
_Stream = IO[bytes] | BufferedIOBase
_STREAMS: dict[str, Callable[[IO[bytes]], _Stream]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_A_TABLE = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|(/|\.(md|pdf|docx?))$", re.I)
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def open_file(source: str, name: str, stack: ExitStack) -> tuple[IO[bytes], str | None]:
    """The unpacked, seekable content and its format as a suffix; None for text.

    The content decides the format before the name does. `stack` closes what is opened.
    """
    try:
        file: IO[bytes] = (
            sys.stdin.buffer if source == "-" else stack.enter_context(open(source, "rb"))  # noqa: SIM115
        )
        if source == "-" or not file.seekable():
            pipe, file = file, _scratch(stack)
            shutil.copyfileobj(pipe, file)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    packed: _Stream
    most, path = unpacked_limit(file), PurePath(source)
    for _ in range(3):
        kind = _kind(file, name, path.suffix.lower())
        try:
            if kind in _STREAMS:
                packed, path = _STREAMS[kind](file), PurePath(path.stem)
            elif kind == ".zip":
                archive = zipfile.ZipFile(file)
                if _WORKBOOK_PARTS & set(archive.namelist()):
                    return file, ".xlsx"
                member = _only_table(archive, name)
                packed, path = archive.open(member), PurePath(member)
            else:
                return file, kind
            file = _unpack(packed, _scratch(stack), most, name)
        except _DAMAGED as error:
            raise InputError(f"Cannot read {name} as a {kind} file: {error}") from error
    raise InputError(f"{name} is packed several times over. {_UNPACK}")


def unpacked_limit(file: IO[bytes]) -> int:
    return max(MAX_UNPACKED, MAX_GROWTH * file.seek(0, 2))


def too_large(name: str, most: int) -> InputError:
    return InputError(
        f"{name} unpacks to more than {most / 1e6:,.0f} MB. The limit is "
        f"{MAX_UNPACKED / 1e6:.0f} MB or {MAX_GROWTH} times the packed size, whichever is more. "
        "If it is sound, save the table as plain CSV."
    )


def _scratch(stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(tempfile.TemporaryFile())


def _kind(file: IO[bytes], name: str, suffix: str) -> str | None:
    file.seek(0)
    head = file.read(4096)
    file.seek(0)
    if len(head) < 4096 and not head.strip():
        raise InputError(f"{name} is empty.")
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    for signature, (what, remedy) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {what}, which jaxps does not read. {remedy}")
    if suffix in (".rds", ".rda", ".rdata"):
        raise InputError(f"{name} is an R {suffix} file, which jaxps does not read. {_FROM_R}")
    # Portable SPSS files have no signature. Text named .xls is read as text.
    return suffix if suffix in _BY_NAME else None


def _only_table(archive: zipfile.ZipFile, name: str) -> str:
    members = [member for member in archive.namelist() if not _NOT_A_TABLE.search(member)]
    if len(members) != 1:
        found = ", ".join(map(repr, members[:10])) or "none"
        raise InputError(f"The zip archive {name} must hold one table, but has: {found}. {_UNPACK}")
    return members[0]


def _unpack(packed: _Stream, target: IO[bytes], most: int, name: str) -> IO[bytes]:
    with packed:
        while piece := packed.read(2**22):
            if target.tell() + len(piece) > most:
                raise too_large(name, most)
            target.write(piece)
    return target
