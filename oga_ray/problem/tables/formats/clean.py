"""The fast path for text: Arrow's CSV reader, if every row is a sample and its numbers are as
programs write them.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from oga_ray.problem.tables.header import Row

# A number as programs write it.
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# A number whose point cannot be a mark for thousands.
_NO_THOUSANDS = re.compile(
    r"[-+]?(?:0?\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))(?:[eE][-+]?[0-9]+)?"
)


def clean_frame(
    body: pa.Buffer,
    count: int,
    sample: Sequence[Row],
    width: int,
    kept: list[int],
    separator: str,
    decimal: str | None,
) -> pd.DataFrame | None:
    """Read the `kept` columns of a body of `count` lines, or return None if it is not clean.

    `sample` has its first rows.
    """
    if not sample or decimal == "," or any(len(row.cells) != width for row in sample):
        return None
    cells = {place: [str(row.cells[place]).strip() for row in sample] for place in kept}
    numeric = {place for place, own in cells.items() if all(map(_PLAIN.fullmatch, own))}
    texts = [text for own in cells.values() for text in own]
    has_points = decimal or separator in ", " or any(map(_NO_THOUSANDS.fullmatch, texts))
    if (
        not numeric
        or any("," in text for text in texts)
        or (not has_points and any("." in text for text in texts))
    ):
        return None
    names = list(map(str, range(width)))
    number = pa.float64() if has_points else pa.int64()
    types = {names[place]: number if place in numeric else pa.string() for place in kept}
    try:
        table = csv.read_csv(
            pa.BufferReader(body),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
            # It reuses the pages that reading the file has touched.
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    frame = table.to_pandas(
        use_threads=False, split_blocks=True, types_mapper={pa.string(): pd.StringDtype()}.get
    )
    frame.columns = kept
    first = sample[0].number
    has_comments = 0 not in numeric and frame[0].str.match(r"\s*(?:[#%!]|//)").any()
    if (
        len(frame) != count
        or has_comments
        or not all(np.isfinite(frame[place]).all() for place in numeric)
    ):
        return None
    return frame.set_axis(pd.RangeIndex(first, first + count))
