"""Eigenvalues from a tolerance alone, beside published values and finite elements."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg
import skfem
import torch
from skfem.helpers import dd, ddot
from skfem.models import laplace, mass

import oga_ray as oga
from benchmarks import mode_cases as cases
from benchmarks.mode_cases import Case
from benchmarks.timing import timed

SEEDS = (0, 1, 2)
ROWS: dict[str, tuple[Callable[[], Case], float]] = {
    "L-shape, nine modes": (cases.l_shape, 1e-7),
    "first drum, six modes": (cases.first_drum, 1e-6),
    "second drum, six modes": (cases.second_drum, 1e-6),
    "clamped plate, four modes": (cases.clamped_plate, 1e-6),
    "NAFEMS FV32, six modes": (cases.fv32, 1e-3),
    **{
        f"Euler's column, {top}": (partial(cases.column, top), 1e-8)
        for top in ("pinned", "clamped", "propped", "free")
    },
    "oscillators in 5D, six levels": (partial(cases.oscillators, 5, 6), 1e-3),
    "oscillators in 10D, the lowest level": (partial(cases.oscillators, 10, 1), 1e-3),
    "quartic wells in 4D, five levels": (partial(cases.quartic_wells, 4), 1e-2),
}


class Measured(NamedTuple):
    seconds: float
    error: float  # The largest relative one.
    reported: float
    ratio: float  # The largest of a true error over the reported one, or over the reference's.
    has_warned: bool  # Whether it has, of anything but a repeated eigenvalue.


def measured(case: Case, tolerance: float, seed: int, device: torch.device) -> Measured:
    with warnings.catch_warnings(action="ignore", category=oga.AccuracyWarning):
        seconds, result = timed(
            partial(oga.solve, case.problem(), tolerance=tolerance, seed=seed, device=device)
        )
    assert result.eigenvalues is not None
    errors = np.abs(result.eigenvalues["value"].to_numpy() / case.truth - 1)
    reported = result.eigenvalues["error"].to_numpy() / case.truth
    ratio = (errors / np.maximum(reported, case.digits)).max()
    has_warned = any("cuts through" not in each for each in result.warnings)
    return Measured(seconds, errors.max(), reported.max(), ratio, has_warned)


def public(device: torch.device) -> Iterator[str]:
    measured(cases.rectangle(1.3, 1), 1e-2, 0, device)  # It loads the kernels.
    for name, (case, tolerance) in ROWS.items():
        runs = [measured(case(), tolerance, seed, device) for seed in SEEDS]
        seconds, error, reported, *_ = np.median(runs, axis=0)
        yield (
            f"{name}: tolerance {tolerance:g}, error {error:.1e}, reported {reported:.1e}, "
            f"{seconds:.1f} s; at most {max(each.ratio for each in runs):.2f} times the reported "
            f"error; {sum(each.has_warned for each in runs)} warn"
        )


def drawn(device: torch.device) -> Iterator[str]:
    """Find ten modes of shapes whose eigenvalues are equal, or nearly so."""
    random = np.random.default_rng(0)
    ratios = np.sqrt([1, 1, 8 / 3, 5 / 3, 4, 7 / 3])  # At each, two of a rectangle's coincide.
    runs = []
    for seed in range(50):
        if seed % 5 < 2:
            case = cases.rectangle(random.choice(ratios) * (1 + 10 ** random.uniform(-7, -2)))
        elif seed % 5 == 2:
            case = cases.disc(10 ** random.uniform(-2, 2))
        else:
            case = cases.annulus(random.uniform(0.05, 0.85))
        runs.append(measured(case, 1e-4, seed, device))
    right = sum(each.error <= 1e-4 and not each.has_warned for each in runs)
    yield f"{right} of {len(runs)} have all ten eigenvalues to 1e-4, with no warning"
    yield f"an error is at most {max(each.ratio for each in runs):.2f} times the reported one"


def by_count(device: torch.device) -> Iterator[str]:
    measured(cases.rectangle(1.3, 1), 1e-2, 0, device)
    seconds = {}
    for count in (5, 50):
        case = cases.drum(cases.L_SHAPE, [1.0] * count)
        seconds[count] = np.median([measured(case, 1e-4, seed, device).seconds for seed in SEEDS])
    ratio = seconds[50] / seconds[5]
    yield f"L-shape at 1e-4: 5 modes take {seconds[5]:.1f} s, and 50 modes {ratio:.1f} times that"


def _l_shape_by_elements(levels: int) -> np.ndarray:
    """Mesh the L-shape, graded towards its corner, and take elements of degree 4."""
    mesh = skfem.MeshTri.init_lshaped().refined(3)
    for level in range(levels):
        distances = np.linalg.norm(mesh.p[:, mesh.t].mean(1), axis=0)
        mesh = mesh.refined(np.flatnonzero(distances < 0.25 * 0.5**level))
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    return _lowest(laplace.assemble(basis), basis, 9)


def _plate_by_elements() -> np.ndarray:
    basis = skfem.Basis(skfem.MeshQuad().refined(6), skfem.ElementQuadBFS())
    bending = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)))
    return _lowest(bending.assemble(basis), basis, 4)


def _lowest(stiffness: Any, basis: skfem.Basis, count: int) -> np.ndarray:
    free = skfem.condense(stiffness, mass.assemble(basis), D=basis.get_dofs(), expand=False)
    return np.sort(scipy.sparse.linalg.eigsh(free[0], count, free[1], sigma=0)[0])


def by_elements(device: torch.device) -> Iterator[str]:
    for name, work, case in (
        ("L-shape", partial(_l_shape_by_elements, 14), cases.l_shape()),
        ("clamped plate", _plate_by_elements, cases.clamped_plate()),
    ):
        seconds, values = timed(work)
        error = np.abs(values / case.truth - 1).max()
        yield f"{name} by scikit-fem, with its mesh: error {error:.1e}, {seconds:.2f} s"
