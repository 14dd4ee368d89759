"""Parts from standards and textbooks, with the values that are published or derived for them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import oga_ray as oga

EQUILIBRIUM = ["div([sxx, sxy])", "div([sxy, syy])"]
FREE = {"residual": ["tx", "ty"]}


def plane_stress(young: float | str, poisson: float, strain: str = "0") -> dict[str, float | str]:
    """Return the stresses and tractions of a plate, which would expand by a `strain` if free."""
    stiffness = f"{young}/(1 - {poisson}^2)"
    return {
        "sxx": f"{stiffness}*(u_x + {poisson}*v_y - (1 + {poisson})*{strain})",
        "syy": f"{stiffness}*(v_y + {poisson}*u_x - (1 + {poisson})*{strain})",
        "sxy": f"{young}/(2*(1 + {poisson}))*(u_y + v_x)",
        "tx": "sxx*n_x + sxy*n_y",
        "ty": "sxy*n_x + syy*n_y",
    }


def cooled(coefficient: float, air: float) -> dict[str, Any]:
    return {"type": "robin", "coefficient": coefficient, "value": coefficient * air}


def foam() -> oga.Problem:
    """Return a sheet of aluminium under foam."""
    return oga.Problem(
        [[0, 0.05], [0, 0.0475]],
        diffusion="where(y < 0.0015, 230, 0.029)",
        boundary={"default": "neumann", "y_min": cooled(8, 20), "y_max": cooled(25, 0)},
        quantities={"q": {"value": "u", "at": [0.02, 0]}},
    )


FOAM = 20 - 20 / 8 / (1 / 8 + 0.0015 / 230 + 0.046 / 0.029 + 1 / 25)


def cantilever(length: float = 0.2) -> oga.Problem:
    """Return a steel strip of 10 mm that bends under its weight."""
    return oga.Problem(
        [[0, length], [0, 0.01]],
        unknowns=["u", "v"],
        definitions=plane_stress(200e9, 0.3),
        residual=[EQUILIBRIUM[0], f"{EQUILIBRIUM[1]} - 77e3"],
        boundary={"x_min": {"u": 0, "v": 0}, "default": FREE},
        quantities={"q": {"value": "v", "at": [length, 0.005]}},
    )


def cantilever_by_beam_theory(length: float) -> float:
    return -1.5 * 77e3 * length**4 / (200e9 * 0.01**2)


def fin() -> oga.Problem:
    """Return half a fin of 0.3 by 66.7 mm on a base of 4 by 4 mm."""
    air = {"box": [[0.3e-3, 5e-3], [4e-3, 1]]}
    return oga.Problem(
        {"box": [[0, 4e-3], [0, 70.7e-3]], "without": {"air": air}},
        diffusion=200,
        boundary={
            "y_min": {"u": 80},
            "x_min": "neumann",
            "x_max": "neumann",
            "default": cooled(250, 25),
        },
        quantities={"q": {"integral": "200*u_n", "over": "y_min"}},
    )


def spreader() -> oga.Problem:
    """Return a block that is heated on a corner patch below, and cooled above."""
    patch = {"type": "neumann", "value": 5e5, "where": "x < 0.005 and y < 0.005"}
    return oga.Problem(
        [[0, 0.02], [0, 0.02], [0, 0.005]],
        diffusion=200,
        boundary={"default": "neumann", "z_max": cooled(2000, 25), "z_min": [patch]},
        quantities={"q": {"max": "u"}},
    )


def iron_bar(with_flow: bool = True) -> oga.Problem:
    """Return case 4 of ISO 10211: a bar of iron that pierces a layer of insulation."""
    bar = {"box": [[0.45, 0.55], [0, 0.6], [0.475, 0.525]]}
    warm = cooled(10, 1)
    return oga.Problem(
        {"union": {"wall": {"box": [[0, 1], [0, 0.2], [0, 1]]}, "bar": bar}},
        parameters={"k": 0.1},
        regions={"iron": bar | {"parameters": {"k": 50}}},
        diffusion="k",
        boundary={
            "y_min": cooled(10, 0),
            "wall": warm,
            "bar": warm,
            "y_max": warm,
            "default": "neumann",
        },
        quantities={"q": {"integral": "10*u", "over": "y_min"}} if with_flow else None,
    )


def elliptic_membrane() -> oga.Problem:
    """Return NAFEMS LE1."""
    domain = {
        "ellipse": {"radii": [3.25, 2.75]},
        "within": {"box": [[0, 4], [0, 4]]},
        "without": {"inner": {"ellipse": {"radii": [2, 1]}}},
    }
    return oga.Problem(
        domain,
        unknowns=["u", "v"],
        definitions=plane_stress(210e3, 0.3),
        residual=EQUILIBRIUM,
        boundary={
            "x_min": {"u": 0, "residual": "sxy"},
            "y_min": {"v": 0, "residual": "sxy"},
            "inner": FREE,
            "default": {"residual": ["tx - 10*n_x", "ty - 10*n_y"]},
        },
        quantities={"q": {"value": "syy", "at": [2, 0]}},
    )


def cooks_membrane() -> oga.Problem:
    return oga.Problem(
        {"polygon": [[0, 0], [48, 44], [48, 60], [0, 44]]},
        unknowns=["u", "v"],
        definitions=plane_stress(1, 1 / 3),
        residual=EQUILIBRIUM,
        boundary={
            "x_min": {"u": 0, "v": 0},
            "x_max": {"residual": ["tx", "ty - 1/16"]},
            "default": FREE,
        },
        quantities={"q": {"value": "v", "at": [48, 52]}},
    )


def bimetal() -> oga.Problem:
    """Return a strip of brass under invar that is heated by 100 K, with its mean curvature."""
    invar = {"box": [[0, 0.03], [5e-4, 1e-3]], "parameters": {"E": 140e9, "alpha": 1.2e-6}}
    return oga.Problem(
        [[0, 0.03], [0, 1e-3]],
        unknowns=["u", "v"],
        parameters={"E": 100e9, "alpha": 19e-6},
        regions={"invar": invar},
        definitions=plane_stress("E", 0.3, "100*alpha"),
        residual=EQUILIBRIUM,
        boundary={"x_min": {"u": 0, "v": 0}, "default": FREE},
        quantities={"q": {"value": "2*v/x^2", "at": [0.03, 5e-4]}},
    )


BIMETAL = 24 * 100 * (19e-6 - 1.2e-6) / (1e-3 * (14 + 1.4 + 1 / 1.4))  # Timoshenko's curvature.


def heat_sink_corners() -> list[tuple[float, float]]:
    """Return the section of a base with eight tapered fins, in mm."""
    corners = [(0.0, 0.0), (60.0, 0.0), (60.0, 5.0)]
    for right in np.linspace(58, 3.4, 8).tolist():
        corners += [(right, 5.0), (right - 0.2, 35.0), (right - 1.2, 35.0), (right - 1.4, 5.0)]
    return [*corners, (0.0, 5.0)]


def heat_sink(folder: Path) -> oga.Problem:
    """Write that section as a drawing, and return its problem."""
    import ezdxf

    document = ezdxf.new()
    document.modelspace().add_lwpolyline(heat_sink_corners(), close=True)
    document.saveas(folder / "sink.dxf")
    return oga.Problem(
        {"file": folder / "sink.dxf", "scale": 1e-3},
        diffusion=200,
        boundary={"y_min": {"type": "neumann", "value": 1e4}, "default": cooled(30, 25)},
        quantities={"q": {"max": "u - 25"}},
    )


def drilled_section(count: int = 48) -> tuple[np.ndarray, np.ndarray]:
    """Return points around a hole of radius 8, and those on the same rays on a square of 40."""
    directions = np.exp(2j * math.pi * np.arange(count) / count)
    reach = np.maximum(np.abs(directions.real), np.abs(directions.imag))
    return 8 * directions, 20 * directions / reach


def drilled_triangles(count: int = 48) -> np.ndarray:
    """Return the surface (triangles, 3, 3) of a block of that section and a height of 20."""
    inner, outer = drilled_section(count)
    rings = [
        np.c_[ring.real, ring.imag, np.full(count, height)].round(6)
        for ring, height in ((inner, 0), (outer, 0), (outer, 20), (inner, 20))
    ]
    found = []
    for first, second in zip(rings, [*rings[1:], rings[0]]):
        found.append(np.stack([first, second, np.roll(second, -1, 0)], axis=1))
        found.append(np.stack([first, np.roll(second, -1, 0), np.roll(first, -1, 0)], axis=1))
    return np.concatenate(found)


def write_stl(path: Path, triangles: np.ndarray, is_binary: bool = True) -> Path:
    import meshio

    cells = [("triangle", np.arange(3 * len(triangles)).reshape(-1, 3))]
    meshio.stl.write(path, meshio.Mesh(triangles.reshape(-1, 3), cells), binary=is_binary)
    return path


def drilled_block(folder: Path) -> oga.Problem:
    """Write that block as a surface, and return it with a hot side, and a cooled hole and top."""
    return oga.Problem(
        {"file": write_stl(folder / "block.stl", drilled_triangles()), "scale": 1e-3},
        diffusion=15,
        boundary={
            "x_min": {"u": 100},
            "z_min": "neumann",
            "z_max": cooled(200, 20),
            "default": [cooled(1000, 20) | {"where": "x^2 + y^2 < 0.009^2"}, "neumann"],
        },
        quantities={"q": {"integral": "15*u_n", "over": "x_min"}},
    )
