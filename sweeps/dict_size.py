"""The paper's central result: a small randomized dictionary beats a far larger fixed grid.

Copy this file and edit the grid, or override it with flags: python sweeps/dict_size.py --dim 2
--seeds 0
"""

import oga_ray as oga

sweep = oga.Sweep(
    problem="sines",
    dim=[2, 3, 4],
    activation=["relu1", "relu3"],
    dictionary=["angles", "grid"],
    dict_size=[64, 256, 1024, 4096],
    seeds=[0, 1, 2],
    neurons=256,
)

if __name__ == "__main__":
    raise SystemExit(oga.run_cli(sweep, out="results/dict_size"))
