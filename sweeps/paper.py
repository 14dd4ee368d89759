"""Every table and figure of Xu and Xu (arXiv:2407.17763), with our numbers beside the published
ones.

    python sweeps/paper.py [NAME ...] [--quick] [flags of oga sweep]

A name is an experiment, `tables` or `figures`; with none, all run. --quick takes minutes instead of
hours: one seed, at most 128 neurons, the two smallest dictionaries, and the automatic quadrature.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import oga_ray as oga
from oga_ray.analysis.tables import convergence_table

Grid = dict[str, Any]


def grid(
    problem: str, dim: int, activation: str, quadrature: str, dict_size: Any, **more: Any
) -> Grid:
    main = {"problem": problem, "dim": dim, "activation": activation, "quadrature": quadrature}
    return main | {"dict_size": dict_size, "neurons": 512, "seed": [0, 1, 2]} | more


def powers(first: int, last: int) -> list[int]:
    return [2**exponent for exponent in range(first, last + 1)]


SOBOL_19 = f"sobol:{2**19}"
SOBOL_20 = f"sobol:{2**20}"
COSINES = grid("cosines", 2, "relu1", "gauss:100x3", 2048, dictionary="sphere")
SINES = grid("sines", 2, "relu3", "gauss:100x3", 256, neurons=256)

# A slash separates the parts of one experiment. Runs of over ten minutes have one seed.
TABLES = {
    "neumann-3d": grid("neumann-cosines", 3, "relu3", "gauss:50x3", 256),
    "neumann-oscillatory": grid("neumann-oscillatory", 3, "relu3", "gauss:50x3", 256),
    "neumann-4d": grid("neumann-gaussian", 4, "relu4", SOBOL_19, 256),
    "neumann-10d": grid("neumann-gaussian", 10, "relu4", SOBOL_19, 1024, seed=0),
    "poisson-boltzmann-1d": grid(
        "poisson-boltzmann", 1, "relu3", "gauss:16384x3", 512, neurons=256
    ),
    "poisson-boltzmann-2d": grid("poisson-boltzmann", 2, "relu3", "gauss:600x2", 512),
    "poisson-boltzmann-3d": grid("poisson-boltzmann", 3, "relu3", "gauss:50x2", 512, neurons=1024),
    "general-relu": grid("convection", 3, "relu3", "gauss:50x3", 512, seed=list(range(10))),
    "general-tanh": grid("convection", 3, "tanh", "gauss:50x3", 512, dictionary="normal", seed=0),
    "fixed-size/random-features": COSINES
    | {"method": "random-features", "dict_size": 256, "seed": list(range(10))},
    "fixed-size/iterative": COSINES | {"method": "fixed-size", "neurons": powers(5, 9)},
    "local-optimisation/with": SINES | {"newton_steps": 3},
    "local-optimisation/without": SINES,
}
# The paper plots single runs, and prints no numbers for them.
FIGURES = {
    "figure-2d/random": grid("gabor", 2, "relu1", "gauss:50x3", [48, *powers(7, 10)]),
    "figure-2d/grid": grid(
        "gabor", 2, "relu1", "gauss:50x3", [2**10, 2**12, 2**14], dictionary="grid", seed=0
    ),
    "figure-3d/random": grid("sines", 3, "relu1", "gauss:25x3", powers(6, 10)),
    "figure-3d/grid": grid(
        "sines", 3, "relu1", "gauss:25x3", powers(10, 12), dictionary="grid", seed=0
    ),
}
for relu in ("relu1", "relu4"):
    FIGURES |= {
        f"figure-4d/{relu}-random": grid("sines", 4, relu, SOBOL_19, powers(6, 10), seed=0),
        f"figure-4d/{relu}-grid": grid(
            "sines", 4, relu, SOBOL_19, [2**10, 2**12, 2**14], dictionary="grid", seed=0
        ),
        f"figure-10d/{relu}": grid("gaussian", 10, relu, SOBOL_20, powers(7, 14), seed=0),
    }


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def quick(full: Grid) -> Grid:
    neurons = sorted({min(size, 128) for size in as_list(full["neurons"])})
    return full | {
        "neurons": neurons,
        "seed": 0,
        "quadrature": "auto",
        "dict_size": as_list(full["dict_size"])[:2],
    }


def compare(name: str, settings: Grid, steps: pd.DataFrame) -> str:
    # What tells the experiments apart. Flags may have changed the other settings.
    kind = {"method": "oga", "newton_steps": 0, "dictionary": "angles"} | settings
    keys = ["problem", "dim", "activation", "dictionary", "method", "newton_steps"]
    rows = steps[(steps[keys] == [kind[key] for key in keys]).all(axis=1)]
    if rows.empty:
        return f"{name}: no runs"
    if name in FIGURES:
        table = (
            convergence_table(rows)
            .query("n >= 16")
            .pivot(index="n", columns="dict_size", values="l2_error")
        )
        return f"{name}: L2 error\n{table.to_string(float_format='{:.2e}'.format, na_rep='-')}"
    rows = rows.drop(columns="neurons")  # Fixed-size makes a run for each n.
    published = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), comment="#")
    table = convergence_table(rows).merge(published[published.experiment == name], on="n")
    table["ratio"] = table.l2_error / table.paper_l2
    columns = ["n", "seeds", "l2_error", "paper_l2", "ratio", "order", "optimal_order"]
    if table.paper_h1.notna().any():
        h1 = convergence_table(rows, "h1_axis_sum").rename(
            columns={"order": "h1_order", "optimal_order": "h1_optimal"}
        )
        table = table.merge(h1[["dict_size", "n", "h1_axis_sum", "h1_order", "h1_optimal"]])
        columns += ["h1_axis_sum", "paper_h1", "h1_order", "h1_optimal"]
    plain = dict.fromkeys(
        ["ratio", "order", "optimal_order", "h1_order", "h1_optimal"], "{:.2f}".format
    )
    text = table[columns].to_string(
        index=False, formatters=plain, float_format="{:.2e}".format, na_rep="-"
    )
    return f"{name}\n{text}"


def main(argv: list[str]) -> int:
    names = list(
        itertools.takewhile(
            lambda word: not word.startswith("-"), (a for a in argv if a != "--quick")
        )
    )
    flags = [word for word in argv if word != "--quick"][len(names) :]
    groups: dict[str, dict[str, Grid]] = {"tables": TABLES, "figures": FIGURES}
    for part, settings in (TABLES | FIGURES).items():
        groups.setdefault(part.partition("/")[0], {})[part] = settings
    if "-h" in flags or "--help" in flags:
        print(f"{__doc__}\nNames: {', '.join(groups)}\n")
    if wrong := [name for name in names if name not in groups]:
        print(
            f"error: unknown experiment {wrong[0]!r}: choose from {', '.join(groups)}",
            file=sys.stderr,
        )
        return 2
    chosen = {
        part: settings
        for name in names or ("tables", "figures")
        for part, settings in groups[name].items()
    }
    is_quick = "--quick" in argv
    return oga.run_cli(
        [oga.Sweep(**quick(settings) if is_quick else settings) for settings in chosen.values()],
        out="results/paper-quick" if is_quick else "results/paper",
        argv=flags,
        summarise=lambda steps: "\n\n".join(
            compare(name, settings, steps) for name, settings in chosen.items()
        ),
    )


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
