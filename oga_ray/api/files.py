"""Problem files, the built-in ones among them."""

import json
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from oga_ray.api.problem import Problem, fit_to, read_domain, with_text
from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.builtin import BUILTIN, builtin_names
from oga_ray.problem.formulas.parameters import overridden
from oga_ray.problem.geometry.box import MAX_DIM
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.equation import TERMS
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.problem.statement.starts import STARTS
from oga_ray.problem.tables.files import is_table, read_for_fit
from oga_ray.problem.tables.formats.encodings import decode
from oga_ray.problem.tables.request import Hints
from oga_ray.problem.tables.table import Table
from oga_ray.settings import whole_number

MAX_BYTES = 1 << 20  # The most bytes of a problem file.
_OF_THE_DOMAIN = "domain", "dim", "axes", "coordinates", "regions", "time"
_OF_THE_DATA = "parameters", "data", "definitions", "observations"
_KEYS = (
    *_OF_THE_DOMAIN,
    "unknowns",
    *STARTS,
    *_OF_THE_DATA,
    "target",
    "exact",
    "equation",
    "boundary",
    "quantities",
    "modes",
)


def load_problem(
    source: str | os.PathLike[str],
    dim: int | None = None,
    *,
    parameters: Mapping[str, float | str] | None = None,
    target: str | None = None,
    inputs: Sequence[str] | None = None,
    weights: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Problem:
    """Return the built-in problem of this name, the problem in this TOML file, or a fit to this
    table.

    `parameters` replace the values that the file gives them. A table is a CSV, TSV, Excel or
    Parquet file. Its column `target` is fitted as a function of the columns `inputs`, which default
    to all the others but `weights`. `sheet` chooses among those of a workbook. The other keywords
    settle what a file leaves open: the row with the names, or 0 for none; the last row that is a
    sample; the decimal mark; and "dmy" or "mdy" for 01/02/2024.
    """
    label = os.fspath(source)
    hints = Hints(sheet, header_row, last_row, decimal, date_order)
    if not is_table(label, target is not None and label not in builtin_names()):
        if (target, inputs, weights, hints) != (None, None, None, Hints()):
            raise InputError(
                f"{label}: is no table, so it takes no target, "
                "inputs, weights or sheet, nor their like"
            )
        return problem_in(_read(label), label, dim, parameters)
    overridden(None, parameters, label)
    names = [inputs] if isinstance(inputs, str) else inputs
    problem = problem_of_table(
        read_for_fit(label, target, names, weights, hints), label, target, names, weights
    )
    if dim not in (None, problem.dim):
        raise CombinationError(f"{label}: has {problem.dim} inputs, but dim is {dim}")
    return problem


def problem_of_table(
    table: Table, label: str, target: str | None, inputs: Sequence[str] | None, weights: str | None
) -> Problem:
    """Return the fit to what has been read from the file `label`."""
    return fit_to(Samples.of_table(table, target, inputs, weights), Path(label).stem)


def problem_in(
    text: str, label: str, dim: int | None, parameters: Mapping[str, Any] | None = None
) -> Problem:
    """Return the problem that this TOML text states."""
    keywords, text = _keywords_in(text, label, dim, parameters)
    return with_text(Problem(name=label, **keywords), text)


def domain_in_file(label: str, dim: int | None, parameters: Mapping[str, Any]) -> Domain:
    """Return the domain of a problem file, which need not have an equation or conditions yet."""
    keywords, _ = _keywords_in(_read(label), label, dim, parameters)
    return read_domain(keywords, label)[0]


def _keywords_in(
    text: str, label: str, dim: int | None, parameters: Mapping[str, Any] | None
) -> tuple[dict[str, Any], str]:
    """Return the keywords of `Problem` that a TOML text has, and the text as it is stored."""
    try:
        table = read_table(tomllib.loads(text), _KEYS, label)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{label}: not valid TOML: {error}; formulas need straight quotes around them"
        ) from None
    if "dim" in table:
        written = table.pop("dim")
        if isinstance(written, str) and written.strip().isdecimal():
            written = int(written)
        default = whole_number(f"{label}: dim", written, 1, MAX_DIM)
        if dim is None:
            dim = default
    for holder, key in _paths_in(table):
        text = _without_folder_of(holder[key], text)
        holder[key] = Path(label).expanduser().absolute().parent / Path(holder[key]).expanduser()
    equation = read_table(table.pop("equation", {}), TERMS, f"{label}: equation")
    table["parameters"] = overridden(table.get("parameters"), parameters, label)
    return {"dim": dim, **table, **equation}, text


def _paths_in(table: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Return where a problem file names other files, each as a table and a key.

    They are relative to its own folder.
    """
    places = [(table, "observations")]
    data = table.get("data")
    for name, entry in data.items() if isinstance(data, dict) else ():
        if isinstance(entry, dict):
            places += [(entry, key) for key in entry if key.strip().lower() == "file"]
        else:
            places.append((table["data"], name))
    places += _files_in([table.get("domain"), table.get("regions")])
    return [(holder, key) for holder, key in places if isinstance(holder.get(key), str)]


def _files_in(entries: Iterable[object]) -> list[tuple[dict[str, Any], str]]:
    """Return each key `file` in some nested tables of shapes, with its table."""
    found = []
    for entry in entries:
        if isinstance(entry, dict):
            found += [(entry, key) for key in entry if key.strip().lower() == "file"]
            found += _files_in(entry.values())
    return found


def _without_folder_of(path: str, text: str) -> str:
    """Return the text of a problem file as it is stored: where it names this path, an absolute one
    has lost its folder.
    """
    if not Path(path).is_absolute():
        return text
    escaped = json.dumps(path, ensure_ascii=False)[1:-1]  # As between TOML's double quotes.
    return text.replace(escaped, Path(path).name).replace(path, Path(path).name)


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
    return decode(raw)
