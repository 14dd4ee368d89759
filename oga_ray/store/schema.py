"""The stored format. Every file of a folder has the same columns, or pandas would drop some silently."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from oga_ray.settings import HISTORY_COLUMNS, RULES

FORMAT_VERSION = 1

_TYPES = {int: pa.int64(), float: pa.float64(), str: pa.string()}
IDENTITY = {"run_id": str, "problem": str, "problem_id": str, "dim": int} | {
    name: rule["kind"] for name, rule in RULES.items()
}
_OUTCOME = {
    "status": str,
    "stop_reason": str,
    "error": str,
    "warnings": str,
    "n": int,
    "l2_error": float,
    "h1_error": float,
    "seconds": float,
    "quadrature_used": str,
    "candidates": int,
    "device": str,
    "attempts": int,
    "finished": str,
    "versions": str,
    "problem_text": str,
    "steps_checksum": int,
    "networks_checksum": int,
}


def _schema(*columns: Mapping[str, Any]) -> pa.Schema:
    merged = {name: kind for part in (*columns, {"format_version": int}) for name, kind in part.items()}
    return pa.schema({name: _TYPES.get(kind, kind) for name, kind in merged.items()})


SCHEMAS = {
    "steps": _schema(IDENTITY, HISTORY_COLUMNS),
    "runs": _schema(IDENTITY, _OUTCOME),
    "networks": _schema(
        {"run_id": str, "activation": str, "neuron": int},
        {"weights": pa.list_(pa.float64()), "bias": float, "coefficient": float},
    ),
}


def encode(table: str, rows: Sequence[Mapping[str, Any]]) -> bytes:
    """One Parquet file. A column that a row lacks is null."""
    versioned = [{**row, "format_version": FORMAT_VERSION} for row in rows]
    sink = pa.BufferOutputStream()
    options = {"write_page_checksum": True, "store_schema": False, "write_statistics": False}
    pq.write_table(pa.Table.from_pylist(versioned, SCHEMAS[table]), sink, use_dictionary=table != "runs", **options)
    return sink.getvalue().to_pybytes()


def decode(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(use_threads=False)
