"""Real parts from a tolerance alone, beside published values and finite elements."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

from benchmarks import part_cases as cases
from benchmarks.quantities import Row, example, lines_on
from benchmarks.timing import timed

ISO_CASE_2 = {"flow": 9.49, "inner_corner": 16.77, "outer_corner": 7.07}
ROWS = {
    "aluminium under foam": Row(cases.foam, 1e-3, {"q": cases.FOAM}),
    "cantilever, 20 to 1": Row(cases.cantilever, 1e-3, {"q": -9.2537e-6}),
    "cantilever, 100 to 1": Row(
        partial(cases.cantilever, 1.0), 1e-2, {"q": cases.cantilever_by_beam_theory(1.0)}
    ),
    "thin fin": Row(cases.fin, 1e-3, {"q": 252.49}),
    "NAFEMS LE1": Row(cases.elliptic_membrane, 5e-3, {"q": 92.66}),
    "Cook's membrane": Row(cases.cooks_membrane, 5e-3, {"q": 23.967}),
    "bimetal strip": Row(cases.bimetal, 1e-2, {"q": cases.BIMETAL}),
    "heat spreader": Row(cases.spreader, 1e-2, {"q": 53.94}),
    "ISO 10211, case 2": Row(example("wall_bridge"), 5e-3, ISO_CASE_2),
    # NAFEMS gives -105. Quadratic elements converge to this, in proportion to their size.
    "NAFEMS LE11": Row(example("pressure_vessel"), 5e-3, {"stress": -106.04}),
}


def public(device: torch.device) -> Iterator[str]:
    for name, row in ROWS.items():
        yield from lines_on(name, row, device)


def iron_bar(device: torch.device) -> Iterator[str]:
    yield from lines_on("ISO 10211, case 4", Row(cases.iron_bar, 5e-2, {"q": 0.540}), device)


@skfem.BilinearForm
def _conduction(u: skfem.DiscreteField, v: skfem.DiscreteField, _: object) -> np.ndarray:
    return dot(grad(u), grad(v))


@skfem.BilinearForm
def _mass(u: skfem.DiscreteField, v: skfem.DiscreteField, _: object) -> np.ndarray:
    return u * v


@skfem.LinearForm
def _load(v: skfem.DiscreteField, _: object) -> np.ndarray:
    return 1.0 * v


def heat_sink_by_elements(refinements: int) -> float:
    """Mesh the heat sink, and return its largest rise in temperature by quadratic elements."""
    corners = np.array(cases.heat_sink_corners())
    fins = corners[3:-1].reshape(-1, 4, 2)
    x = np.unique([0, 60, *fins[:, [0, 3], 0].ravel()])
    x = np.unique([*x, *(x[1:] + x[:-1]) / 2])
    mesh = skfem.MeshTri.init_tensor(x, np.append(np.linspace(0, 5, 4), np.linspace(7, 35, 15)))
    centres = mesh.p[:, mesh.t].mean(1)
    is_in_fin = ((fins[:, 3, :1] < centres[0]) & (centres[0] < fins[:, 0, :1])).any(0)
    mesh = mesh.remove_elements(np.flatnonzero(~is_in_fin & (centres[1] > 5)))
    x, y = mesh.p
    middles = fins[:, :, 0].mean(1)
    middle = middles[np.abs(x - middles[:, None]).argmin(0)]
    tapered = middle + (x - middle) * (1 - 0.4 / 1.4 * (y - 5).clip(0) / 30)
    mesh = skfem.MeshTri(1e-3 * np.array([tapered, y]), mesh.t).refined(refinements)

    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    below = basis.boundary(mesh.facets_satisfying(lambda x: x[1] == 0, boundaries_only=True))
    others = basis.boundary(mesh.facets_satisfying(lambda x: x[1] > 0, boundaries_only=True))
    matrix = 200 * _conduction.assemble(basis) + 30 * _mass.assemble(others)
    return float(skfem.solve(matrix, 1e4 * _load.assemble(below)).max())


def drilled_block_by_elements(layers: int) -> float:
    """Mesh the drilled block, and return the heat that enters it by quadratic elements."""
    inner, outer = cases.drilled_section()
    count = len(inner)
    grid = skfem.MeshTet.init_tensor(
        np.linspace(0, 1, layers + 1), np.arange(count + 1.0), np.linspace(0, 20, layers + 1)
    )
    share, ray, z = grid.p
    ray = ray.astype(int) % count
    place = inner[ray] + share * (outer - inner)[ray]
    points = np.round([place.real, place.imag, z], 9)
    points, numbers = np.unique(points, axis=1, return_inverse=True)
    mesh = skfem.MeshTet(np.ascontiguousarray(1e-3 * points), numbers.ravel()[grid.t])

    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    top = basis.boundary(mesh.facets_satisfying(lambda x: x[2] > 0.02 - 1e-9, True))
    hole = basis.boundary(mesh.facets_satisfying(lambda x: np.hypot(*x[:2]) < 8.001e-3, True))
    matrix = 15 * _conduction.assemble(basis) + 200 * _mass.assemble(top)
    matrix += 1000 * _mass.assemble(hole)
    hot = basis.get_dofs(lambda x: x[0] < -0.02 + 1e-9).all()
    rise = basis.zeros()
    rise[hot] = 80
    rise = skfem.solve(*skfem.condense(matrix, x=rise, D=hot))
    return float((matrix @ rise)[hot].sum())


def from_files(device: torch.device) -> Iterator[str]:
    """Solve a drawing and a surface. Each reference is from a finer mesh than the one timed."""
    with tempfile.TemporaryDirectory() as folder:
        for name, problem, tolerance, by_elements, coarse, fine in (
            ("heat sink", cases.heat_sink, 1e-3, heat_sink_by_elements, 0, 3),
            ("drilled block", cases.drilled_block, 1e-2, drilled_block_by_elements, 2, 6),
        ):
            truth = by_elements(fine)
            seconds, value = timed(partial(by_elements, coarse))
            row = Row(partial(problem, Path(folder)), tolerance, {"q": truth})
            yield from lines_on(name, row, device)
            error = abs(value / truth - 1)
            yield f"  scikit-fem with its mesh: {seconds:.2f} s, off by {error:.1e}"
