"""Measured data to fit, split into a training part and a held-out part."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from oga_ray.errors import InputError
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.tables.origin import Origin
from oga_ray.problem.tables.table import Column, Table
from oga_ray.problem.tables.variables import Variables

HOLDOUT = 0.2  # The share of the samples that is held out by default.


def _array(data: Any, name: str) -> np.ndarray:
    try:
        array = np.array(
            data.detach().cpu().numpy() if hasattr(data, "detach") else data,
            dtype=np.float64,
            order="C",
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"samples: {name} must hold numbers only ({error})") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"samples: {name} must have a row per sample, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(
            f"samples: {name} is NaN or infinite in row {np.argwhere(~np.isfinite(array))[0, 0]}"
        )
    return array.reshape(len(array), -1)


def _input_places(table: Table, inputs: Sequence[str] | None, taken: list[int]) -> list[int]:
    """Return the places of the input columns: those named, or else all that are not `taken`."""
    if inputs is not None:
        places = [table.place(name) for name in inputs]
    else:
        places = [place for place in range(len(table.names)) if place not in taken]
        has_index = table.is_file and places[:1] == [0] and table.names[0] in ("", "Unnamed: 0")
        if has_index and table.counts_rows(0):  # As pandas and R save it.
            del places[0]
        if table.is_file and (unnamed := [place for place in places if not table.names[place]]):
            raise InputError(
                f"{table.label}: column {unnamed[0] + 1} has values but no name: "
                "name it, or the inputs"
            )
        for place in places if table.is_file else ():
            table.place(table.names[place])  # The network could not tell two of one name apart.
    used = [*places, *taken]
    if table.is_file and (twice := [place for place in used if used.count(place) > 1]):
        name = table.names[twice[0]]
        raise InputError(
            f"{table.label}: column {name!r} is named twice among target, inputs, weights"
        )
    if not places:
        raise InputError(f"{table.label}: no column is left as an input")
    return places


def _quantity(table: Table, place: int) -> Column:
    """Read the column of the target or the weights, and refuse a last row that is their total."""
    column = table.column(place)
    if column.is_date:
        raise table.fault(place, 0, "only an input can be a date")
    others = column.values[:-1]
    last = column.values[-1]
    is_sum = (
        len(others) > 8
        and abs(last) > 3 * np.abs(others).max()
        and np.isclose(last, others.sum(), 1e-6, 0)
    )
    if table.is_file and is_sum and not table.has_stated_end:
        remedy = f"delete it, or give --last-row {table.rows[-2]}"
        raise table.fault(
            place, len(others), f"this is the total of the rows above, and no sample: {remedy}"
        )
    return column


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted values at the rows of `x`. Those that are `held_out` are never fitted."""

    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    held_out: np.ndarray
    variables: Variables | None = None  # No part of the fingerprint: names change no result.
    origin: Origin = Origin()

    @classmethod
    def read(cls, x: Any, y: Any, weights: Any, holdout: float) -> "Samples":
        """Read samples from arrays, or from a DataFrame whose columns `y` and
        `weights` may name.
        """
        if not hasattr(x, "columns"):
            if named := [column for column in (y, weights) if isinstance(column, str)]:
                raise InputError(f"samples: the column name {named[0]!r} needs a DataFrame")
            return cls._of_arrays(x, y, weights, holdout)
        if isinstance(x, pd.DataFrame):
            frame = x
        else:
            frame = pd.DataFrame({name: np.asarray(x[name]) for name in x.columns})
        samples = cls.of_table(Table(frame, "samples", is_file=False), y, None, weights, holdout)
        assert samples.variables is not None
        kinds = {str(name).strip(): kind for name, kind in frame.dtypes.items()}
        own = {kinds[name] for name in samples.variables.inputs}
        if len(own) > 1 or not isinstance(kind := own.pop(), np.dtype) or kind.kind not in "mM":
            return samples
        # Inputs that are all times count in their own ticks, as NumPy converts them. Run ids rest
        # on that.
        tick = np.timedelta64(1, np.datetime_data(kind)[0])  # type: ignore[call-overload]
        per_day = np.timedelta64(1, "D") / tick if kind.kind == "M" else 0.0
        named = [column for column in (y, weights) if isinstance(column, str)]
        y, weights = (
            frame[column] if isinstance(column, str) else column for column in (y, weights)
        )
        variables = replace(samples.variables, per_day=(float(per_day),) * samples.x.shape[1])
        return replace(
            cls._of_arrays(frame.drop(columns=named), y, weights, holdout), variables=variables
        )

    @classmethod
    def of_table(
        cls,
        table: Table,
        target: Any,
        inputs: Sequence[str] | None,
        weights: Any,
        holdout: float = HOLDOUT,
    ) -> "Samples":
        """Read samples from a table. `target` and `weights` are names or arrays."""
        y_place, w_place = (
            table.place(name) if isinstance(name, str) else None for name in (target, weights)
        )
        places = _input_places(
            table, inputs, [place for place in (y_place, w_place) if place is not None]
        )
        remedy = "; name the inputs, so that this column is left out" if inputs is None else ""
        columns = [table.column(place, remedy) for place in places]
        quantities = {
            place: _quantity(table, place) for place in (y_place, w_place) if place is not None
        }
        target, weights = (
            given if at is None else quantities[at].values
            for given, at in ((target, y_place), (weights, w_place))
        )
        if w_place is not None and (weights < 0).any():
            raise table.fault(w_place, int(np.argmax(weights < 0)), "a weight cannot be negative")
        samples = cls._of_arrays(
            np.stack([column.values for column in columns], axis=1), target, weights, holdout
        )
        names, per_day = zip(*((column.name, float(column.is_date)) for column in columns))
        variables = Variables(names, per_day, ("u" if y_place is None else table.names[y_place],))
        return replace(
            samples, variables=variables, origin=Origin.of(table, [*columns, *quantities.values()])
        )

    @classmethod
    def _of_arrays(cls, x: Any, y: Any, weights: Any, holdout: float) -> "Samples":
        points = _array(x, "x")
        values = _array(y, "y")
        weights = np.ones_like(values) if weights is None else _array(weights, "weights")
        for name, array in (("y", values), ("weights", weights)):
            if array.shape != (len(points), 1):
                raise InputError(
                    f"samples: {name} must have one value for each of the {len(points)} rows of x"
                )
        if (weights < 0).any():
            raise InputError(f"samples: the weight in row {np.argmax(weights < 0)} is negative")
        used = weights[:, 0] > 0
        count = int(used.sum())
        if not 0 < holdout < 1 or not 0 < round(holdout * count) < count:
            raise InputError(
                f"samples: a holdout of {holdout} leaves one part of the {count} samples empty"
            )
        held_out = np.random.RandomState(0).permutation(count) < round(holdout * count)
        rows = used if count < len(used) else slice(None)
        return cls(points[rows], values[rows, 0], weights[rows, 0], held_out)

    @property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.x, self.values, self.weights

    def bounding_box(self) -> Box:
        # Faster than by `axis`.
        lower, upper = np.array([(column.min(), column.max()) for column in self.x.T]).T
        if (lower == upper).any():
            place = int(np.argmax(lower == upper))
            column = repr(self.variables.inputs[place]) if self.variables else f"{place} of x"
            raise InputError(f"samples: column {column} is constant; leave it out")
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Samples) and (
            self is other or self.fingerprint == other.fingerprint
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for part in (*self.columns, self.held_out):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()
