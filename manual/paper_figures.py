"""Draws the paper's figures from the runs in results/paper: python -m manual.paper_figures"""

from pathlib import Path

import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from oga_ray.theory import optimal_order

ROOT = Path(__file__).parent.parent
PANELS = [
    ("gabor", 2, 1),
    ("sines", 3, 1),
    ("sines", 4, 1),
    ("sines", 4, 4),
    ("gaussian", 10, 1),
    ("gaussian", 10, 4),
]

if __name__ == "__main__":
    steps = pd.read_parquet(ROOT / "results/paper/steps")
    figure = Figure(figsize=(11, 12), layout="constrained")
    for axes, (problem, dim, degree) in zip(figure.subplots(3, 2).flat, PANELS):
        own = steps[
            (steps.problem == problem) & (steps.dim == dim) & (steps.activation == f"relu{degree}")
        ]
        means = own[own.n >= 16].groupby(["dictionary", "dict_size", "n"]).l2_error.mean()
        for kind, line, colours in (("angles", "-", "Blues"), ("grid", "--", "Oranges")):
            sizes = sorted(set(own.dict_size[own.dictionary == kind]))
            for rank, size in enumerate(sizes, 1):
                colour = colormaps[colours](0.25 + 0.75 * rank / len(sizes))
                axes.plot(means[kind, size], line, color=colour, label=f"{kind}, N = {size}")
        order = optimal_order(degree, 0, dim)
        last = 0.7 * means.min()
        axes.plot([64, 512], [last * 8**order, last], "k:", label=f"order {order:.2f}")
        axes.set(
            title=f"{problem}, {dim}D, relu{degree}",
            yscale="log",
            xlabel="neurons n",
            ylabel="L² error",
        )
        axes.set_xscale("log", base=2)
        axes.legend(fontsize="small", loc="lower left")
    figure.savefig(ROOT / "docs/paper_figures.png", dpi=80)
