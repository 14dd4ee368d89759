"""From a path to a table. The content decides how it is read, and not the suffix."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from oga_ray.errors import InputError
from oga_ray.problem.tables import limits
from oga_ray.problem.tables.formats import workbooks
from oga_ray.problem.tables.formats.encodings import decode
from oga_ray.problem.tables.formats.parquet import from_parquet
from oga_ray.problem.tables.formats.text import from_text
from oga_ray.problem.tables.request import Hints, Request
from oga_ray.problem.tables.source import Source
from oga_ray.problem.tables.table import Table

SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
# The readers of compressed files, by their first bytes.
_OPENERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


def is_table(label: str, has_target: bool) -> bool:
    """Return whether a path names a table of samples, and no problem file."""
    path = Path(label.lower())
    suffix = (path.with_suffix("") if path.suffix in COMPRESSED else path).suffix
    return suffix in SUFFIXES or (has_target and suffix != ".toml")


def read_for_fit(
    label: str, target: str | None, inputs: Sequence[str] | None, weights: str | None, hints: Hints
) -> Table:
    """Read the table of a fit, in which the user has named these columns."""
    wanted = [name for name in (target, *(inputs or ()), weights) if name]
    table = read_table(Request(label, wanted, not (target and inputs), hints))
    if target is None:
        columns = ", ".join(filter(None, table.names))
        raise InputError(f"{label}: name the column to fit, as --target or target=: {columns}")
    return table


def read_table(request: Request) -> Table:
    """Read a file as a table, or raise `InputError` with the cause."""
    label = request.label
    path = Path(request.label).expanduser()
    try:
        with path.open("rb") as file:
            is_parquet = file.seekable() and _is_parquet(file, label)
            if is_parquet:
                table = from_parquet(file, request)
            else:
                table = _from_bytes(_content(file, label), request)
        table.source = Source.of(path) if path.is_file() else None  # A pipe cannot be read again.
    except OSError as error:
        raise InputError(f"{label}: cannot read the table: {error.strerror}") from None
    return table


def _is_parquet(file: BinaryIO, label: str) -> bool:
    start = file.read(4)
    file.seek(max(0, file.seek(0, io.SEEK_END) - 4))
    end = file.read(4)
    file.seek(0)
    return start == b"PAR1" and (end == b"PAR1" or label.lower().endswith(".parquet"))


def _content(file: BinaryIO, label: str) -> bytes:
    raw = file.read(limits.MAX_BYTES + 1)
    limits.check_size(label, len(raw))
    return raw


def _from_bytes(raw: bytes, request: Request) -> Table:
    label = request.label
    raw = _unpacked(raw, request.label)
    if raw.startswith(workbooks.SIGNATURES):
        return workbooks.from_workbook(raw, request)
    file = io.BytesIO(raw)
    if _is_parquet(file, label):
        return from_parquet(file, request)
    if request.hints.sheet is not None:
        raise InputError(f"{label}: is no workbook, so it has no sheet {request.hints.sheet!r}")
    return from_text(decode(raw), request)


def _unpacked(raw: bytes, label: str) -> bytes:
    """Return the content of a compressed file, or of the one file in a ZIP archive that is no
    workbook.
    """
    # Whatever the size of its blocks.
    start = raw[:3] + b"9" + raw[4:7] if raw.startswith(b"BZh") else raw[:7]
    try:
        for signature, opener in _OPENERS.items():
            if start.startswith(signature):
                with opener(io.BytesIO(raw)) as file:
                    return _content(file, label)
        if not (raw.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(raw))):
            return raw
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [
                name
                for name in archive.namelist()
                if not name.endswith("/") and not name.startswith("__MACOSX")
            ]
            if {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & {*names}:
                return raw
            if len(names) != 1:
                raise InputError(
                    f"{label}: the archive holds {len(names)} files: unpack the one with the table"
                )
            with archive.open(names[0]) as member:
                return _content(member, label)  # type: ignore[arg-type]
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{label}: cannot unpack the file: {error}") from None
