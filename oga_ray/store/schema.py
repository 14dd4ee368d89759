"""The stored format. Every file of a folder has the same columns, or pandas would drop some
silently.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from oga_ray.settings import HISTORY_COLUMNS, RULES

FORMAT_VERSION = 4
# Format 3 has room for networks that are no plain sum of ridges, for several unknowns and for
# fitted parameters. docs/results.md defines these columns. They are null for a run that has no use
# for them.
_OF_RUNS = {"unknown_errors": str, "fitted": str}
_OF_STEPS = {**_OF_RUNS, "time_window": int}
GENERAL_NEURON = {
    **{
        "amplitude": float,
        "unknown": str,
        "centre": pa.list_(pa.float64()),
        "curvature": pa.list_(pa.float64()),
    },
    **{
        "window_start": float,
        "window_end": float,
        "subdomain": int,
        "velocity": pa.list_(pa.float64()),
    },
}
# Format 4 has room for coefficients that are polynomials in time, for modes, and for quantities and
# eigenvalues. Shapes and regions need no column: they are among the facts of a network's file.
_QUANTITIES = {"quantities": str}
_OF_MARCHES = {"time_steps": int}
_STEPPED_NEURON = {
    "times": pa.list_(pa.float64()),
    "polynomials": pa.list_(pa.float64()),
    "mode": int,
}
# By format: the columns that it added, each with its value for the runs that were stored before.
ADDED: dict[int, dict[str, Any]] = {
    2: {"form": "weak", "parameters": None, "estimated_error": None, "setup_seconds": None},
    3: dict.fromkeys(("centred_error", *_OF_STEPS, *GENERAL_NEURON)),
    4: dict.fromkeys((*_QUANTITIES, *_OF_MARCHES, *_STEPPED_NEURON)),
}
_ORIGIN = "migrated_from_checksum"
_FACTS = "oga_ray"

_TYPES = {int: pa.int64(), float: pa.float64(), str: pa.string()}
IDENTITY = {
    **{"run_id": str, "problem": str, "problem_id": str, "dim": int},
    **{name: rule["kind"] for name, rule in RULES.items()},
    "parameters": str,
}
_OUTCOME = {
    **dict.fromkeys(("status", "stop_reason", "error", "warnings"), str),
    "n": int,
    **dict.fromkeys(("estimated_error", "l2_error", "h1_error", "seconds", "setup_seconds"), float),
    "quadrature_used": str,
    "candidates": int,
    "device": str,
    "attempts": int,
    **dict.fromkeys(("finished", "versions", "problem_text"), str),
    **dict.fromkeys(("steps_checksum", "networks_checksum"), int),
    "centred_error": float,
}


def _schema(*columns: Mapping[str, Any]) -> pa.Schema:
    merged = {
        name: kind for part in (*columns, {"format_version": int}) for name, kind in part.items()
    }
    return pa.schema({name: _TYPES.get(kind, kind) for name, kind in merged.items()})


SCHEMAS = {
    "steps": _schema(IDENTITY, HISTORY_COLUMNS, _OF_STEPS, _QUANTITIES, _OF_MARCHES),
    "runs": _schema(IDENTITY, _OUTCOME, _OF_RUNS, _QUANTITIES),
    "networks": _schema(
        {"run_id": str, "activation": str, "neuron": int},
        {"weights": pa.list_(pa.float64()), "bias": float, "coefficient": float},
        GENERAL_NEURON,
        _STEPPED_NEURON,
    ),
}


def encode(
    table: str,
    rows: Sequence[Mapping[str, Any]],
    origin: int | None = None,
    facts: Mapping[str, Any] | None = None,
) -> bytes:
    """Encode rows as one Parquet file. A column that a row lacks is null.

    `origin` is the checksum of a file that it replaces, and `facts` are about the file as a whole.
    """
    versioned = [{**row, "format_version": FORMAT_VERSION} for row in rows]
    sink = pa.BufferOutputStream()
    options = {"write_page_checksum": True, "store_schema": False, "write_statistics": False}
    with pq.ParquetWriter(
        sink, SCHEMAS[table], use_dictionary=table != "runs", **options
    ) as writer:
        writer.write_table(pa.Table.from_pylist(versioned, SCHEMAS[table]))
        if origin is not None:
            writer.add_key_value_metadata({_ORIGIN: str(origin)})
        if facts:
            writer.add_key_value_metadata({_FACTS: json.dumps(facts)})
    return sink.getvalue().to_pybytes()


def decode(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(
        use_threads=False
    )


def origin_of(data: bytes) -> int | None:
    """Return the `origin` that `encode` was given."""
    text = _metadata(data, _ORIGIN)
    return int(text) if text.isdigit() else None


def facts_of(data: bytes) -> dict[str, Any]:
    return json.loads(_metadata(data, _FACTS) or "{}")


def _metadata(data: bytes, key: str) -> bytes:
    return (pq.read_metadata(pa.BufferReader(data)).metadata or {}).get(key.encode(), b"")


def version_of(table: str, content: pa.Table) -> int:
    """Return the format of a file's rows.

    Without any rows, it is the latest that has its columns.
    """
    if len(content):
        return content["format_version"][0].as_py()
    newest_first = range(FORMAT_VERSION, 0, -1)
    versions = (version for version in newest_first if has_columns(table, content, version))
    return next(versions, FORMAT_VERSION)


def has_columns(table: str, content: pa.Table, version: int) -> bool:
    """Return whether it has those of this format, in their order, and no others."""
    absent = {name for since, columns in ADDED.items() if since > version for name in columns}
    return content.schema.names == [name for name in SCHEMAS[table].names if name not in absent]


def with_all_columns(table: str, content: pa.Table) -> pa.Table:
    """Return an older file's rows with today's columns. `format_version` stays that of the file."""
    schema = SCHEMAS[table]
    present = set(content.schema.names)
    if len(present) == len(schema):
        return content
    values = {name: value for columns in ADDED.values() for name, value in columns.items()}
    arrays = [
        content[f.name]
        if f.name in present
        else pa.repeat(pa.scalar(values[f.name], f.type), len(content))
        for f in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)
