"""Parquet files, of which only the columns that are used are read."""

from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from oga_ray.errors import InputError
from oga_ray.problem.tables.limits import check_size
from oga_ray.problem.tables.request import Hints, Request
from oga_ray.problem.tables.table import Table


def from_parquet(source: BinaryIO, request: Request) -> Table:
    """Read the columns of a Parquet file that the request needs."""
    label = request.label
    hints = request.hints
    if hints != Hints(decimal=hints.decimal, date_order=hints.date_order):
        raise InputError(f"{label}: is a Parquet file, so it has no sheet, header row or last row")
    try:
        schema = pq.read_schema(source)
        index = [
            name
            for name in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(name, str)
        ]
        names = [schema.names[place] for place in request.used(schema.names)]
        # As dictionaries, since one long text can stand in every row.
        texts = [
            each.name
            for each in schema
            if each.type in (pa.string(), pa.large_string(), pa.binary())
        ]
        file = pq.ParquetFile(source, read_dictionary=texts)
        _check_stored_size(file.metadata, {*names, *index}, label)
        content = file.read(names, use_threads=False, use_pandas_metadata=True)
        check_size(label, sum(_unpacked_size(column) for column in content.columns))
        frame = content.to_pandas(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{label}: cannot read the Parquet file: {str(error).splitlines()[0]}"
        ) from None
    if not len(frame):
        raise InputError(f"{label}: the table is empty")
    return Table(
        frame.reset_index(allow_duplicates=True) if all(frame.index.names) else frame,
        label,
        hints=hints,
    )


def _check_stored_size(metadata: pq.FileMetaData, names: set[str], label: str) -> None:
    paths = (metadata.schema.column(place).path for place in range(metadata.num_columns))
    places = [
        place
        for place, path in enumerate(paths)
        if path in names or path.partition(".")[0] in names
    ]
    chunks = [
        metadata.row_group(group).column(place)
        for group in range(metadata.num_row_groups)
        for place in places
    ]
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    check_size(
        label,
        size,
        sum(chunk.num_values for chunk in chunks),
        "with the columns that are used it is too large: ",
    )


def _unpacked_size(column: pa.ChunkedArray) -> int:
    """Return the bytes that a dictionary of texts takes once it is unpacked, or 0 for any other
    column.
    """
    kind = getattr(column.type, "value_type", None) if pa.types.is_dictionary(column.type) else None
    chunks = column.chunks if kind in (pa.string(), pa.large_string(), pa.binary()) else ()
    return sum(
        pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        for chunk in chunks
    )
