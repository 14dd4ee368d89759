"""The accurate preset on public problems, three seeds each.

    python sweeps/high_dimension.py [NAME ...] --workers 1 --threads 2
    python sweeps/high_dimension.py ingredients

Most of the first problems are sums of ridge functions along the axes, which flatters a shallow
network. So they run with tanh, which holds none of them exactly, and the later ones have no such
structure.
"""

import argparse
import itertools
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import pi
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import oga_ray as oga

Box = list[Any]  # A pair per axis.
Solution = Callable[[Tensor], Tensor]
ROTATION = torch.from_numpy(np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0])

# Each adds to the one before it.
INGREDIENTS: dict[str, dict[str, Any]] = {
    "defaults": {
        "activation": "relu3",
        "form": "weak",
        "dictionary": "angles",
        "selection": "largest",
        "polish": 0,
    },
    "tanh": {"activation": "tanh", "dictionary": "normal"},
    "residual": {"form": "residual", "selection": "gain"},
    "adaptive": {"dictionary": "adaptive"},
    "polish": {"polish": 200},
    "sin": {"activation": "sin"},
}
VARIANTS = dict(zip(INGREDIENTS, itertools.accumulate(INGREDIENTS.values(), operator.or_)))


@dataclass(frozen=True)
class Case:
    problem: oga.Problem
    settings: dict[str, Any]
    norm: float | None = None  # Of the solution, where the error is to be given relative to it.
    # Of a fit, whose own error is on points that also choose its network.
    target: tuple[Box, Solution] | None = None

    def fresh(self) -> tuple[Tensor, Tensor]:
        """Return points that no fit has seen, and the target's values."""
        assert self.target
        box, function = self.target
        x = uniform(1 << 17, box, seed=1)
        return x, function(x)


def uniform(count: int, box: Box, seed: int = 0) -> Tensor:
    lower, upper = np.array(box, dtype=float).T
    return torch.from_numpy(np.random.default_rng(seed).uniform(lower, upper, (count, len(box))))


def equation(name: str, box: Box, u: Solution, settings: dict[str, Any], **terms: Any) -> Case:
    """State Poisson's equation with Dirichlet values, unless `terms` say otherwise."""
    terms.setdefault("boundary", {"default": "dirichlet"})
    problem = oga.Problem(box, exact=u, name=name, **terms)
    mean_square = float(u(uniform(1 << 17, box)).square().mean())
    return Case(problem, settings, (mean_square * np.diff(box).prod()) ** 0.5)


def sampled(name: str, box: Box, function: Callable[..., Tensor]) -> Case:
    """Draw 2000 samples to fit, and 500 that are held out."""
    x = uniform(2500, box)
    y = function(*x.T)
    problem = oga.Problem.from_samples(x, y, name=name)
    return Case(
        problem, {"neurons": 64}, float(y.square().mean().sqrt()), (box, lambda x: function(*x.T))
    )


def borehole(
    rw: Tensor, r: Tensor, tu: Tensor, hu: Tensor, tl: Tensor, hl: Tensor, h: Tensor, kw: Tensor
) -> Tensor:
    resistance = torch.log(r / rw) * (1 + tu / tl) + 2 * h * tu / (kw * rw**2)
    return 2 * pi * tu * (hu - hl) / resistance


def piston(
    mass: Tensor, area: Tensor, v0: Tensor, k: Tensor, p0: Tensor, ambient: Tensor, gas: Tensor
) -> Tensor:
    force = p0 * area + 19.62 * mass - k * v0 / area
    work = p0 * v0 * ambient / gas
    volume = area / (2 * k) * (torch.sqrt(force**2 + 4 * k * work) - force)
    return 2 * pi * torch.sqrt(mass / (k + work * (area / volume) ** 2))


def cosines(x: Tensor) -> Tensor:
    return torch.cos(pi * x).sum(1)


def rotated(x: Tensor) -> Tensor:
    return cosines((x - 0.5) @ ROTATION.to(x.device) + 0.5)


def pairs(x: Tensor) -> Tensor:
    return (x[:, ::2] * x[:, 1::2]).sum(1)


def runge(x: Tensor) -> Tensor:
    return 1 / (1 + 4 * (x - 0.4).square().sum(1))


def gaussian(x: Tensor) -> Tensor:
    return torch.exp(-((7.03 / x.shape[1]) ** 2) * (x - 0.5).square().sum(1))


def tensor_product(x: Tensor) -> Tensor:
    return torch.sin(pi * x).prod(1) * 2 * cosines(x)  # Σₖ sin 2πxₖ Πᵢ≠ₖ sin πxᵢ


def cube(dim: int) -> Box:
    return [[0, 1]] * dim


def cases() -> list[Case]:
    small = {"activation": "tanh", "neurons": 64}
    to_rounding = {"activation": "tanh", "neurons": 256, "tolerance": 1e-10}
    siegel = equation(
        "siegel-10d",
        cube(10),
        cosines,
        {"activation": "tanh", "neurons": 256},
        diffusion="sqrt(1 + sum((xi - 0.5)^2))",
        reaction="u",
        boundary={"default": {"type": "neumann", "value": 0}},
    )
    dirichlet = partial(oga.Problem, boundary={"default": "dirichlet"})
    peak = dirichlet(cube(2), exact="exp(-1000*sum((xi - 0.5)^2))", name="peak")
    waves = dirichlet(
        cube(2), exact="prod(sin(12*pi*xi))", reaction="-(12*pi)^2 * u", name="short-waves"
    )
    layer = "1.01*(1 - exp(-1000*x)) - x/1000"
    outflow = dirichlet([[0, 10]], exact=layer, convection=-1000, source=1, name="outflow-layer")
    walls: dict[str, Any] = {
        "default": "neumann",
        "y_min": {"type": "robin", "coefficient": 1e4},
        "y_max": {"type": "neumann", "value": "where(abs(x - 0.004) < 2.5e-5, 1e7, 0)"},
    }
    borehole_box = [[0.05, 0.15], [100, 5e4], [63070, 115600], [990, 1110], [63.1, 116], [700, 820]]
    piston_box = [
        [30, 60],
        [0.005, 0.02],
        [0.002, 0.01],
        [1000, 5000],
        [9e4, 11e4],
        [290, 296],
        [340, 360],
    ]
    return [
        equation("cosines-5d", cube(5), cosines, to_rounding),
        equation("cosines-5d-small", cube(5), cosines, small),
        equation("rotated-5d", cube(5), rotated, small),
        equation("pinnacle-5d", cube(5), lambda x: torch.sin(pi / 2 * x).sum(1), to_rounding),
        equation("deep-ritz-10d", cube(10), pairs, {"neurons": 128}),
        Case(siegel.problem, siegel.settings),
        equation("squares-100d", cube(100), lambda x: x.square().sum(1), {"neurons": 512}),
        Case(oga.load_problem("neumann-gaussian", 4), {"neurons": 512}),
        Case(oga.load_problem("neumann-gaussian", 10), {"neurons": 512}),
        Case(oga.load_problem("gaussian", 10), {"neurons": 512}, target=(cube(10), gaussian)),
        equation("runge-3d", cube(3), runge, {"neurons": 512, "tolerance": 5e-6}),
        sampled("borehole", [*borehole_box, [1120, 1680], [9855, 12045]], borehole),
        sampled("piston", piston_box, piston),
        equation("tensor-product-5d", [[-1, 1]] * 5, tensor_product, {"neurons": 256}),
        Case(waves, {"neurons": 256}, 0.5),
        Case(outflow, {"neurons": 128}, ((1.01**3 - 1) / 0.003) ** 0.5),
        Case(peak, {"neurons": 2048}, (pi / 2000) ** 0.5),
        Case(
            oga.Problem(
                [[0, 0.01], [0, 0.001]], diffusion=150, boundary=walls, name="heated-patch"
            ),
            {"neurons": 512},
        ),
    ]


def summarise(steps: pd.DataFrame, chosen: list[Case], out: str) -> str:
    rows = []
    for case in chosen:
        own = steps[(steps.problem == case.problem.name) & (steps.dim == case.problem.dim)]
        last = own.sort_values("n").groupby("run_id").tail(1)
        if case.target:
            x, y = case.fresh()
            misses = [oga.load_network(out, run_id)(x) - y for run_id in last.run_id]
            last = last.assign(l2_error=[float(miss.square().mean().sqrt()) for miss in misses])
        errors = (last.l2_error / (case.norm or 1)).fillna(last.estimated_error)
        if last.l2_error.isna().any():
            kind = "estimated"
        else:
            kind = "relative" if case.norm else "absolute"
        facts = {
            "problem": case.problem.name,
            "dim": case.problem.dim,
            "activation": " ".join(set(last.activation)),
        }
        measured = {"n": last.n.median(), "error": errors.median(), "worst": errors.max()}
        rows.append(facts | measured | {"kind": kind, "seconds": last.seconds.median()})
    plain = {"n": "{:.0f}".format, "seconds": "{:.1f}".format}
    return pd.DataFrame(rows).to_string(index=False, formatters=plain, float_format="{:.1e}".format)


def compare(steps: pd.DataFrame, chosen: list[Case]) -> str:
    last = steps.sort_values("n").groupby("run_id").tail(1)
    norms = {case.problem.name: case.norm for case in chosen}
    names = {tuple(variant.values()): name for name, variant in VARIANTS.items()}
    variants = [
        names.get(key, "other") for key in last[list(VARIANTS["defaults"])].itertuples(index=False)
    ]
    last = last.assign(
        error=last.l2_error / last.problem.map(norms),
        variant=pd.Categorical(variants, [*VARIANTS, "other"]),
    )
    table = last.pivot_table(["error", "seconds"], "variant", "problem", "median", observed=True)
    return table.to_string(float_format="{:.2g}".format)


def main(argv: list[str]) -> int:
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), argv))
    known = cases()
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--out", default="results/high_dimension")
    out = parser.parse_known_args(argv)[0].out
    run = partial(oga.run_cli, out=out, argv=argv[len(names) :])
    if names == ["ingredients"]:
        chosen = [
            case
            for case in known
            if case.problem.name in ("cosines-5d-small", "rotated-5d", "runge-3d")
        ]
        sweeps = [
            oga.Sweep(case.problem, 64, seeds=[0, 1, 2], **v)
            for case in chosen
            for v in VARIANTS.values()
        ]
        return run(sweeps, summarise=partial(compare, chosen=chosen))
    if wrong := set(names) - {case.problem.name for case in known}:
        choices = ", ".join(dict.fromkeys(case.problem.name for case in known))
        print(f"error: unknown problem {min(wrong)!r}: choose from {choices}", file=sys.stderr)
        return 2
    chosen = [case for case in known if not names or case.problem.name in names]
    sweeps = [
        oga.Sweep(case.problem, preset="accurate", seeds=[0, 1, 2], **case.settings)
        for case in chosen
    ]
    return run(sweeps, summarise=partial(summarise, chosen=chosen, out=out))


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
