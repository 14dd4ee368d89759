"""What the tests of shapes share."""

from pathlib import Path

from oga_ray.api.problem import read_domain
from oga_ray.problem.geometry.cut_cells import CutCells

MESHES = Path(__file__).parent / "files" / "meshes"  # Gmsh 4.15 wrote these.


def domain_of(table):
    return read_domain({"domain": table}, "problem")[0]


def rule_on(domain):
    count = 24 if domain.space == 2 else 8
    return CutCells.on_grid(domain, count, 6)


def area_of(domain):
    return rule_on(domain).inside().weights.sum()
