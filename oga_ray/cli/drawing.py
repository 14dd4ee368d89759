"""`oga draw`: a problem's shape with its regions and named parts, before any solve."""

import argparse
from pathlib import Path

from oga_ray.api.files import domain_in_file
from oga_ray.cli import flags
from oga_ray.errors import InputError
from oga_ray.problem.drawing.shapes import draw_domain
from oga_ray.store.outputs import check_output, replacing


def draw(arguments: argparse.Namespace) -> int:
    """Write the picture, print the names, and return the exit status."""
    out = Path(arguments.out).expanduser()
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out: {out} must end in .png, .pdf or .svg")
    check_output("--out", out, [arguments.problem])
    parameters = {}
    for name, values in flags.parameters(arguments.parameter or []).items():
        if len(values) > 1:
            raise InputError(f"oga draw takes one value for --parameter {name}")
        parameters[name] = values[0]

    domain = domain_in_file(arguments.problem, arguments.dim, parameters)
    figure = draw_domain(domain, Path(arguments.problem).stem)
    with replacing(out) as temporary:
        figure.savefig(temporary, dpi=130)
    parts = dict.fromkeys(each.name for each in domain.surfaces if domain.touches(each))
    print(f"parts of the boundary: {', '.join(parts)}")
    if domain.regions:
        print(f"regions: {', '.join(name for name, _ in domain.regions)}")
    print(f"picture: {out}")
    return 0
