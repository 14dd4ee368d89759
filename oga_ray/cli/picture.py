"""A picture of one solution: a curve in 1D, a map in 2D, and a slice through the centre beyond."""

from pathlib import Path

import torch
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from oga_ray.kernels.network import Network
from oga_ray.problems.problem import Definition


def draw(problem: Definition, network: Network, path: Path) -> None:
    box = problem.box
    shape = (1000,) if box.dim == 1 else (240, 240)
    unit = torch.full((box.dim, *shape), 0.5, dtype=torch.float64)
    centres = (torch.arange(shape[0], dtype=torch.float64) + 0.5) / shape[0]
    unit[: len(shape)] = torch.stack(torch.meshgrid([centres] * len(shape), indexing="ij"))
    x = box.from_unit(unit.flatten(1))
    fields = {"network": network(x)}
    if problem.exact:
        error = fields["network"] - problem.exact.unchecked(x).detach()
        fields["error"] = error - error.mean() if problem.traits.floating else error

    figure = Figure(figsize=(5.5 * len(fields), 4.4), layout="constrained")
    others = "".join(f", x{axis + 1} = {x[0, axis]:g}" for axis in range(2, min(box.dim, 5)))
    figure.suptitle(f"{problem.name}, n = {len(network.weights)}{others}{', ...' * (box.dim > 5)}", parse_math=False)
    for axes, (title, values) in zip(figure.subplots(1, len(fields), squeeze=False)[0], fields.items()):
        axes.set(title=title, xlabel="x")
        if box.dim == 1:
            axes.plot(x[:, 0].numpy(), values.numpy())
            continue
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm()} if title == "error" else {}
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        image = axes.imshow(values.reshape(shape).T.numpy(), origin="lower", extent=extent, aspect="auto", **colours)
        figure.colorbar(image)
        axes.set_ylabel("y")
    figure.savefig(path, dpi=130)
