"""Tables of a problem file, whose keys may be in any letter case."""

from collections.abc import Mapping
from typing import Any

from oga_ray.errors import InputError, unknown


def read_table(table: object, keys: tuple[str, ...] | None, label: str) -> dict[str, Any]:
    """Return a table with its keys in lower case. Each must be among `keys`, if those are given."""
    if not isinstance(table, Mapping):
        raise InputError(f"{label}: must be a table, not {table!r}")
    result: dict[str, Any] = {}
    for written, value in table.items():
        key = str(written).strip().lower()
        if keys is not None and key not in keys:
            raise InputError(f"{label}: {unknown('key', written, keys)}")
        if key in result:
            raise InputError(f"{label}: the key {key!r} is given twice")
        result[key] = value
    return result
