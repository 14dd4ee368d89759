"""Problem files, the built-in ones among them."""

import codecs
import os
import re
import tomllib
from pathlib import Path

from oga_ray.errors import InputError, unknown
from oga_ray.problems.box import MAX_DIM
from oga_ray.problems.equation import TERMS, read_table
from oga_ray.problems.problem import Problem, definition_of
from oga_ray.settings import whole_number

BUILTIN = Path(__file__).with_name("builtin")
MAX_BYTES = 1 << 20
_KEYS = ("domain", "dim", "target", "exact", "equation", "boundary")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark starts alike.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def load_problem(source: str | os.PathLike[str], dim: int | None = None) -> Problem:
    """The built-in problem of this name, or the problem in this TOML file."""
    label = os.fspath(source)
    text = _read(label)
    try:
        table = read_table(tomllib.loads(text), _KEYS, label)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{label}: not valid TOML: {error}; formulas need straight quotes around them") from None
    if "domain" not in table:
        raise InputError(f"{label}: domain: is missing")
    if "dim" in table:
        written = table.pop("dim")
        written = int(written) if isinstance(written, str) and written.strip().isdecimal() else written
        default = whole_number(f"{label}: dim", written, 1, MAX_DIM)
        dim = default if dim is None else dim
    equation = read_table(table.pop("equation", {}), TERMS, f"{label}: equation")
    problem = Problem(dim=dim, name=label, **table, **equation)
    definition_of(problem).text = text
    return problem


def _read(label: str) -> str:
    names = builtin_names()
    path = BUILTIN / f"{label}.toml" if label in names else Path(label).expanduser()
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not path.suffix and path.name == label:
            raise InputError(unknown("problem", label, names)) from None
        raise InputError(f"{label}: cannot read the problem file: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{label}: a problem file may have {MAX_BYTES} bytes at most")
    return _decode(raw)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Keys and formulas are ASCII, so a byte of an unknown code page is harmless in a comment,
    # and anywhere else its replacement is refused.
    return re.sub(r"\r\n?", "\n", raw.decode(encoding, errors="replace")).replace("\xa0", " ").rstrip("\x1a")
