"""A network's values as a table, or as a mesh for ParaView."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from oga_ray.errors import InputError, require
from oga_ray.problem.tables.names import no_formula
from oga_ray.problem.tables.variables import Variables
from oga_ray.store.outputs import replacing

FAR = "far_from_data"
SUFFIXES = (".csv", ".parquet", ".vtu", ".pvd")
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# By dimension: VTK's cell, and the order of its corners.
_CELLS: dict[int, tuple[str, list[tuple[int, ...]]]] = {
    1: ("line", [(0,), (1,)]),
    2: ("quad", [*_SQUARE]),
    3: ("hexahedron", [(*corner, level) for level in (0, 1) for corner in _SQUARE]),
}


@dataclass(frozen=True)
class Evaluated:
    """A network's values at the points x, and perhaps its gradient."""

    variables: Variables
    x: np.ndarray
    values: np.ndarray  # (points, outputs)
    gradient: np.ndarray | None  # (points, outputs, axes)
    # If they lie on a grid: a mask of its shape, which is true at those in the domain.
    grid: np.ndarray | None
    # The inputs that are dates or durations, as such.
    moments: Mapping[str, pd.Series] = field(default_factory=dict)
    is_far: np.ndarray | None = None  # From the samples, for each point. None if no point is.
    derived: Mapping[str, np.ndarray] = field(default_factory=dict)  # The problem's definitions.

    @property
    def shape(self) -> tuple[int, ...] | None:
        return None if self.grid is None else self.grid.shape


def checked(path: Path) -> Path:
    """Return the path, if its suffix is known and its folder can be written to."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out: {path} must end in .csv, .parquet, .vtu or .pvd")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"--out: cannot write to the folder {path.resolve().parent}")
    if path.suffix.lower() in (".vtu", ".pvd"):
        require("meshio", "--out: writing a VTU file", "meshio")
    return path


def check_dimension(path: Path, dim: int, shape: tuple[int, ...] | None) -> None:
    if path.suffix.lower() == ".pvd" and shape:
        dim = dim - 1
        shape = shape[:-1]
    if path.suffix.lower() in (".vtu", ".pvd") and len(_drawn_axes(dim, shape)) > 3:
        raise InputError(
            "--out: a VTU file has three axes at most: take a slice, such as --grid 100 100 1 1"
        )


def write(path: Path, field: Evaluated) -> None:
    """Write the file in the format of its suffix. A failure leaves no part of it."""
    with replacing(path) as temporary:
        if path.suffix.lower() == ".vtu":
            _write_mesh(temporary, field)
        elif path.suffix.lower() == ".csv":
            _frame(field).rename(columns=no_formula).to_csv(temporary, index=False)
        else:
            _frame(field).to_parquet(temporary, index=False)


def _add(columns: dict[str, np.ndarray | pd.Series], name: str, values: np.ndarray) -> None:
    """Add a column, with underscores after its name if that is taken."""
    while name in columns:
        name += "_"
    columns[name] = values


def _frame(field: Evaluated) -> pd.DataFrame:
    """Return a row for each point. A derivative by a date or a duration is per day."""
    names = field.variables
    columns = {name: field.moments.get(name, x) for name, x in zip(names.inputs, field.x.T)}
    for output, values in zip(names.outputs, field.values.T):
        _add(columns, output, values)
    if field.gradient is not None:
        for output, slopes in zip(names.outputs, field.gradient.transpose(1, 2, 0)):
            for name, per_day, slope in zip(names.inputs, names.per_day, slopes):
                _add(columns, f"d{output}_d{name}", slope * (per_day or 1))
    for name, values in field.derived.items():
        _add(columns, name, values)
    if field.is_far is not None:
        _add(columns, FAR, field.is_far)
    return pd.DataFrame(columns)


def _drawn_axes(dim: int, shape: tuple[int, ...] | None) -> list[int]:
    """Return the axes that a mesh keeps.

    Beyond 3D, a slice drops those along which it has one point.
    """
    return [axis for axis in range(dim) if dim <= 3 or shape is None or shape[axis] > 1]


def _write_mesh(path: Path, field: Evaluated) -> None:
    import meshio  # Slow to import.

    def in_space(vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors[:, axes], ((0, 0), (0, 3 - len(axes))))

    axes = _drawn_axes(field.x.shape[1], field.shape)
    counts = [count for count in field.shape or () if count > 1]
    numbers = np.arange(len(field.x))
    kind = "vertex"
    cells = numbers[:, None]
    if counts and field.grid is not None:
        numbers = np.where(field.grid.ravel(), field.grid.cumsum() - 1, -1)
        kind, corners = _CELLS[len(counts)]
        windows = (
            tuple(slice(step, count - 1 + step) for step, count in zip(corner, counts))
            for corner in corners
        )
        cells = np.stack([numbers.reshape(counts)[window].ravel() for window in windows], axis=1)
        whole = cells[(cells >= 0).all(1)]
        if len(whole):
            cells = whole
        else:
            kind = "vertex"
            cells = np.arange(len(field.x))[:, None]
    data: dict[str, np.ndarray] = {}
    for index, output in enumerate(field.variables.outputs):
        _add(data, output, field.values[:, index])
        if field.gradient is not None:
            _add(data, f"grad_{output}", in_space(field.gradient[:, index]))
    for name, values in field.derived.items():
        _add(data, name, values)
    if field.is_far is not None:
        _add(data, FAR, field.is_far.astype(np.uint8))
    escaped = {_attribute(name): values for name, values in data.items()}
    meshio.write_points_cells(path, in_space(field.x), [(kind, cells)], escaped, file_format="vtu")


def _attribute(name: str) -> str:
    """Escape a name for an XML attribute. meshio escapes nothing, and writes in the locale's
    encoding.
    """
    return (
        escape(" ".join(name.split()), {'"': "&quot;"})
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )
