"""A transient as a time series for ParaView: a VTU file for each time, and a PVD file that lists
them.
"""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from oga_ray.cli import exports
from oga_ray.store.outputs import check_output, replacing


def write(path: Path, field: exports.Evaluated) -> None:
    """Write a field whose grid has time as its last axis.

    The meshes go into a folder beside `path`, named after it.
    """
    assert field.grid is not None
    folder = path.with_name(f"{path.stem}_steps")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    steps = np.nonzero(field.grid)[-1]
    check_output("--out", folder)
    with replacing(path) as temporary:
        folder.mkdir(exist_ok=True)
        for step in range(field.grid.shape[-1]):
            rows = steps == step
            name = f"{step:04}.vtu"
            gradient = None if field.gradient is None else field.gradient[rows, :, :-1]
            now = replace(
                field,
                x=field.x[rows, :-1],
                values=field.values[rows],
                gradient=gradient,
                grid=field.grid[..., step],
                derived={own: values[rows] for own, values in field.derived.items()},
            )
            exports.write(folder / name, now)
            time = repr(float(field.x[rows][0, -1]))
            ElementTree.SubElement(
                collection, "DataSet", timestep=time, file=f"{folder.name}/{name}"
            )
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
