"""A network's values as a table, or as a mesh for ParaView."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from oga_ray.errors import InputError
from oga_ray.store.files import reason
from oga_ray.tables.variables import Variables

SUFFIXES = (".csv", ".parquet", ".vtu", ".pvd")
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# By dimension: VTK's cell, and the order of its corners.
_CELLS: dict[int, tuple[str, list[tuple[int, ...]]]] = {
    1: ("line", [(0,), (1,)]),
    2: ("quad", [*_SQUARE]),
    3: ("hexahedron", [(*corner, level) for level in (0, 1) for corner in _SQUARE]),
}


@dataclass(frozen=True)
class Field:
    """A network's values at the points x, and perhaps its gradient."""

    variables: Variables
    x: np.ndarray
    values: np.ndarray  # (points, outputs)
    gradient: np.ndarray | None  # (points, outputs, axes)
    grid: np.ndarray | None  # If they lie on a grid: a mask of its shape, which is true at those in the domain.

    @property
    def shape(self) -> tuple[int, ...] | None:
        return None if self.grid is None else self.grid.shape


def checked(path: Path) -> Path:
    """The path, if its suffix is known and its folder can be written to."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out: {path} must end in .csv, .parquet, .vtu or .pvd")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"--out: cannot write to the folder {path.resolve().parent}")
    return path


def check_dimension(path: Path, dim: int, shape: tuple[int, ...] | None) -> None:
    if path.suffix.lower() == ".pvd" and shape:
        dim, shape = dim - 1, shape[:-1]
    if path.suffix.lower() in (".vtu", ".pvd") and len(_drawn_axes(dim, shape)) > 3:
        raise InputError("--out: a VTU file has three axes at most: take a slice, such as --grid 100 100 1 1")


def write(path: Path, field: Field) -> None:
    """Write the file in the format of its suffix. A failure leaves no part of it."""
    temporary, kind = path.with_name(f".{uuid.uuid4().hex}{path.suffix}"), path.suffix.lower()
    try:
        if kind == ".vtu":
            _write_mesh(temporary, field)
        else:
            frame = _frame(field)
            (frame.to_csv if kind == ".csv" else frame.to_parquet)(temporary, index=False)
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None
    finally:
        temporary.unlink(missing_ok=True)


def _frame(field: Field) -> pd.DataFrame:
    """A row for each point. Inputs that were dates are dates again, and a derivative by one is per day."""
    names = field.variables
    columns = {
        name: pd.to_datetime(np.round(x * (86_400_000 / per_day)).astype(np.int64), unit="ms") if per_day else x
        for name, per_day, x in zip(names.inputs, names.per_day, field.x.T)
    }
    derivatives: dict[str, np.ndarray] = {}
    for index, output in enumerate(names.outputs):
        while output in columns:
            output += "_"
        columns[output] = field.values[:, index]
        slopes = () if field.gradient is None else zip(names.inputs, names.per_day, field.gradient[:, index].T)
        derivatives |= {f"d{output}_d{name}": slope * (per_day or 1) for name, per_day, slope in slopes}
    return pd.DataFrame(columns | derivatives)


def _drawn_axes(dim: int, shape: tuple[int, ...] | None) -> list[int]:
    """The axes that a mesh keeps. Beyond 3D, a slice drops those along which it has one point."""
    return [axis for axis in range(dim) if dim <= 3 or shape is None or shape[axis] > 1]


def _write_mesh(path: Path, field: Field) -> None:
    import meshio  # Slow to import.

    def in_space(vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors[:, axes], ((0, 0), (0, 3 - len(axes))))

    axes, counts = _drawn_axes(field.x.shape[1], field.shape), [count for count in field.shape or () if count > 1]
    numbers = np.arange(len(field.x))
    kind, cells = "vertex", numbers[:, None]
    if counts and field.grid is not None:
        numbers = np.where(field.grid.ravel(), field.grid.cumsum() - 1, -1)
        kind, corners = _CELLS[len(counts)]
        windows = (tuple(slice(step, count - 1 + step) for step, count in zip(corner, counts)) for corner in corners)
        cells = np.stack([numbers.reshape(counts)[window].ravel() for window in windows], axis=1)
        if len(whole := cells[(cells >= 0).all(1)]):
            cells = whole
        else:
            kind, cells = "vertex", np.arange(len(field.x))[:, None]
    data = {}
    for index, output in enumerate(field.variables.outputs):
        name = output.translate(dict.fromkeys(map(ord, '<>&"'), "_"))  # meshio does not escape it.
        data[name] = field.values[:, index]
        data |= {} if field.gradient is None else {f"grad_{name}": in_space(field.gradient[:, index])}
    meshio.write_points_cells(path, in_space(field.x), [(kind, cells)], data, file_format="vtu")
