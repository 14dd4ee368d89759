"""Fits of samples beside a Gaussian process, scored on points that neither has seen."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import oga_ray as oga
from oga_ray.api.problem import definition_of
from sweeps.high_dimension import cases

# Samples on which the kernel's lengths are fitted: each gradient takes d n² numbers and n³
# operations.
TUNING = 800
NUGGET = 1e-10


def _process(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fit a Gaussian process: a squared exponential kernel with a length for each axis, by maximum
    likelihood.
    """
    kernel = kernels.ConstantKernel(1.0, (1e-2, 1e4)) * kernels.RBF(
        np.ones(x.shape[1]), (1e-1, 1e3)
    )
    noisy = kernel + kernels.WhiteKernel(1e-4, (NUGGET, 1e-2))
    model = make_pipeline(
        MinMaxScaler(), process := GaussianProcessRegressor(noisy, normalize_y=True)
    )
    # An idle axis meets its bound.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(x[:TUNING], y[:TUNING])
    process.set_params(kernel=process.kernel_, optimizer=None)
    model.fit(x, y)
    return np.concatenate([model.predict(part) for part in np.array_split(at, 32)])


def against_a_gaussian_process(device: torch.device) -> Iterator[str]:
    """Compare with a Gaussian process that fits all samples, also those that we hold out."""
    for case in cases():
        samples = definition_of(case.problem).samples
        if not samples:
            continue
        x, y = case.fresh()
        start = time.perf_counter()
        theirs = float(
            (torch.from_numpy(_process(samples.x, samples.values, x.numpy())) - y).norm() / y.norm()
        )
        seconds = time.perf_counter() - start
        results = [
            oga.solve(case.problem, preset="accurate", seed=s, device=device, **case.settings)
            for s in range(3)
        ]
        ours = sorted(float((result.network(x) - y).norm() / y.norm()) for result in results)
        yield (
            f"{case.problem.name}: ours {', '.join(f'{e:.1e}' for e in ours)}; "
            f"theirs {theirs:.1e} in {seconds:.0f} s"
        )
