"""A nonlinear equation written with torch callables, swept on Ray."""

import torch

import oga_ray as oga

problem = oga.Problem(
    [[0, 1], [-1, 1]],
    exact=lambda x: torch.exp(x[:, 0]) * torch.cos(x[:, 1]),
    diffusion=lambda x: 1 + x[:, 0] ** 2,
    reaction=lambda x, u: u**3,
    boundary={"default": "neumann", "x_min": "dirichlet"},
    name="cubic",
)

if __name__ == "__main__":
    raise SystemExit(oga.run_cli(oga.Sweep(problem, neurons=64, seeds=[0, 1]), out="results/cubic"))
