"""Solves the examples, and writes docs/gallery.md with their pictures: python -m manual.gallery"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import oga_ray as oga
from oga_ray.api.result import lines_on, with_error
from oga_ray.kernels.network import shape_of

ROOT = Path(__file__).parent.parent


class Example(NamedTuple):
    file: str
    title: str
    equation: str
    settings: dict[str, Any] = {}  # noqa: RUF012
    columns: dict[str, Any] = {}  # noqa: RUF012


ROUGH = {"tolerance": 0.001}
EXAMPLES = [
    Example(
        "poisson_dirichlet.toml",
        "Poisson's equation",
        "−Δu = 2π² sin πx sin πy on the unit square, with u = 0 on its boundary",
    ),
    Example(
        "cooled_plate.toml",
        "A cooled plate",
        "−div(k ∇u) = q, with u = 0 on the left, k ∂u/∂n + 2u = 0 below, and no flux elsewhere",
    ),
    Example("cooled_block.toml", "A heat flow", "div(k ∇T) = 0, with cooling on two sides"),
    Example(
        "two_materials.toml", "Two materials", "div(k ∇u) = 0, where k jumps from 1 to 10 at y = ½"
    ),
    Example(
        "helmholtz.toml",
        "An indefinite equation",
        "−Δu − 25u = f, with Dirichlet values",
    ),
    Example(
        "logistic_patch.toml",
        "A nonlinear equation with two solutions",
        "−Δu = u (1 − u), with u = 0 on the boundary",
    ),
    Example(
        "aquifer_pressure.toml", "Field units", "−div(k ∇p) = q, with k = 3·10⁻⁹ and p near 10⁵"
    ),
    Example("l_shape.toml", "An L-shape", "−Δu = 1, with u = 0 on the boundary"),
    Example(
        "buried_pipe.toml",
        "A hole, two materials and a split face",
        "div(k ∇u) = 0, with u = 60 on the pipe, and cooling on half of the surface",
        {"tolerance": 0.003},
    ),
    Example(
        "fibres.toml", "A matrix as diffusion", "−div(A ∇u) = q on a disc, with u = 0 on its rim"
    ),
    Example(
        "radiating_disc.toml",
        "Radiation, and a conductivity that depends on u",
        "−div(k(u) ∇u) = q, with k ∂u/∂n + σ (u⁴ − 300⁴) = 0 on the rim",
    ),
    Example(
        "clamped_plate.toml", "Fourth order", "Δ²u = q, with u = 0 and either ∂u/∂n = 0 or Δu = 0"
    ),
    Example("burgers.toml", "Time, a residual and a periodic condition", "u_t + u u_x = ν u_xx"),
    Example("quench.toml", "A start that contradicts the boundary", "u_t = κ Δu", ROUGH),
    Example(
        "membrane.toml", "Layers in time, and data that switch", "u_t = (D u_x)_x, where D jumps"
    ),
    Example("string.toml", "The wave equation", "u_tt = u_xx, with fixed ends"),
    Example(
        "cavity.toml", "A flow", "The Navier-Stokes equations, at a Reynolds number of 100", ROUGH
    ),
    Example("convection.toml", "Natural convection", "Boussinesq's equations at Ra = 10⁴", ROUGH),
    Example(
        "cylinder.toml",
        "Drag and lift",
        "The Navier-Stokes equations at Re = 20",
        {"tolerance": 0.01},
    ),
    Example("kirsch.toml", "A peak stress", "div σ = 0, with Kirsch's tractions on two sides"),
    Example(
        "plate_with_hole.toml",
        "An elastic plate with a hole",
        "div σ = 0, with tractions on the boundary and symmetry on two sides",
        {"tolerance": 0.003},
    ),
    Example(
        "reacting_species.toml",
        "Reacting species",
        "A + B → C, with diffusion",
        {"tolerance": 0.01},
    ),
    Example("wall_bridge.toml", "Four materials", "Case 2 of ISO 10211", {"tolerance": 0.005}),
    Example("bracket.toml", "A fillet", "Plane stress", {"tolerance": 0.01}),
    Example("pressure_vessel.toml", "A solid of revolution", "NAFEMS LE11", {"tolerance": 0.005}),
    Example("drum.toml", "A drum's modes", "−Δu = λu, with u = 0 on the rim"),
    Example("fin.toml", "A fin", "div(k ∇u) = 0, with cooling on both faces"),
    Example("epidemic.toml", "Ordinary differential equations", "The SIR model"),
    Example(
        "logged_rod.toml",
        "Constants from measurements",
        "T_t = κ T_xx − h (T − 20), with simulated readings",
    ),
    Example(
        "screened_10d.toml",
        "Ten dimensions",
        "−Δu + u = f on the unit cube in 10D, with Dirichlet values",
        {"tolerance": 0.01},
    ),
    Example(
        "reactor.csv",
        "A table",
        "yield ≈ u(temperature, minutes), from 400 simulated batches with a noise of 0.2",
        {"neurons": 32, "preset": "accurate"},
        {"target": "yield"},
    ),
]


def section(example: Example) -> Iterator[str]:
    path = ROOT / "examples" / example.file
    result = oga.solve(oga.load_problem(path, **example.columns), **example.settings)
    result.plot().savefig(ROOT / f"docs/gallery/{path.stem}.png", dpi=80)
    settings = example.columns | example.settings
    words = " ".join(f"--{name} {value}" for name, value in settings.items())
    flags = f", with `{words}`" if settings else ""
    yield f"## {example.title}"
    yield f"{example.equation}: [{example.file}](../examples/{example.file}){flags}."
    yield f"![{path.stem}](gallery/{path.stem}.png)"
    known = result.history[result.history.n == shape_of(result.network)[0]].l2_error.dropna()
    if example.columns:
        measure = "By cross-validation"
    else:
        measure = "True, in L²"
    errors = [
        f"Error: **{result.estimated_error:.1e}**.",
        *(f"{measure}: {e:.1e}." for e in known),
    ]
    rows = () if result.fitted is None else result.fitted.itertuples()
    errors += [f"It finds `{name}` = {with_error(value, error)}." for name, value, error in rows]
    if result.quantities is not None:
        errors.append(f"It finds `{'`, `'.join(lines_on(result.quantities))}`.")
    yield " ".join([*errors, *(f"It warns: {warning}." for warning in result.warnings)])


if __name__ == "__main__":
    (ROOT / "docs/gallery").mkdir(exist_ok=True)
    head = (
        "# Gallery\n\nEach picture is from `oga solve --problem examples/FILE --plot u.png`. "
        "Errors in bold are estimated and relative, and others absolute. "
        "`make gallery` writes this page."
    )
    (ROOT / "docs/gallery.md").write_text(
        "\n\n".join([head, *(part for e in EXAMPLES for part in section(e))]) + "\n"
    )
