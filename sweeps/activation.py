"""Every activation, each with its default dictionary, on a fit and on an equation."""

import oga_ray as oga

sweep = oga.Sweep(
    problem=["sines", "neumann-cosines"],
    dim=[2, 3],
    activation=["relu0", "relu1", "relu2", "relu3", "relu4", "tanh", "sigmoid"],
    seeds=[0, 1, 2],
    neurons=256,
)

if __name__ == "__main__":
    raise SystemExit(oga.run_cli(sweep, out="results/activation"))
