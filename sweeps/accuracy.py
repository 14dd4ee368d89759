"""The paper's rule against gain, polish, the other samplers and random features, per neuron and per
second.
"""

from typing import Any

import numpy as np
import pandas as pd

import oga_ray as oga

CASES = [
    ("sines", 2, "relu3"),
    ("gabor", 2, "relu1"),
    ("sines", 3, "relu1"),
    ("sines", 4, "relu4"),
    ("gaussian", 10, "relu4"),
    ("neumann-cosines", 3, "relu3"),
    ("poisson-boltzmann", 2, "relu3"),
]
PAPER: dict[str, Any] = {
    "method": "oga",
    "dictionary": "angles",
    "selection": "largest",
    "polish": 0,
}
VARIANTS = {
    "paper": PAPER,
    "sphere": PAPER | {"dictionary": "sphere"},
    "joint-sphere": PAPER | {"dictionary": "joint-sphere"},
    "random features": PAPER | {"dictionary": "sphere", "method": "random-features"},
    "gain": PAPER | {"selection": "gain"},
    "gain + polish": PAPER | {"selection": "gain", "polish": 40},
}

sweeps = [
    oga.Sweep(problem, 128, dim=dim, activation=activation, seeds=[0, 1, 2], **variant)
    for problem, dim, activation in CASES
    for variant in VARIANTS.values()
]


def summarise(steps: pd.DataFrame) -> str:
    """Tabulate the errors: of fits in L2, and of equations in the H1 seminorm, which is what their
    solver minimises.
    """
    last = steps.sort_values("n").groupby("run_id").tail(1)
    is_equation = last.problem.str.match("neumann|poisson|convection")
    names = {tuple(variant.values()): name for name, variant in VARIANTS.items()}
    last = last.assign(
        error=np.where(is_equation, last.h1_error, last.l2_error),
        variant=[
            names.get(key, " ".join(map(str, key)))
            for key in last[list(PAPER)].itertuples(index=False)
        ],
    )
    index = ["problem", "dim", "activation", "neurons", "dict_size"]
    error, seconds = (last.pivot_table(column, index, "variant") for column in ("error", "seconds"))
    tables = [("Error", error, "{:.2e}"), ("Seconds", seconds, "{:.2f}")]
    if "paper" in error:
        tables.insert(
            1, ("The paper's error over this one's", error.rdiv(error.paper, axis=0), "{:.2f}")
        )
    return "\n\n".join(
        f"{title}\n{table.to_string(float_format=form.format)}" for title, table, form in tables
    )


if __name__ == "__main__":
    raise SystemExit(oga.run_cli(sweeps, out="results/accuracy", summarise=summarise))
