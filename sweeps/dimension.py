"""How the order of convergence falls with the dimension, for the three random ReLU dictionaries."""

import oga_ray as oga

sweep = oga.Sweep(
    problem="gaussian",
    dim=[1, 2, 3, 4, 6, 8, 10],
    activation="relu2",
    dictionary=["angles", "sphere", "joint-sphere"],
    dict_size=512,
    seeds=[0, 1, 2],
    neurons=256,
)

if __name__ == "__main__":
    raise SystemExit(oga.run_cli(sweep, out="results/dimension"))
