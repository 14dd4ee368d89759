"""The paper's algorithm as one would first write it, against ours, on the same points and
candidates.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import oga_ray as oga
from benchmarks.timing import timed, timed_solve
from oga_ray.api.problem import definition_of
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule

DICT_SIZE = 256
BATCH_ENTRIES = 1 << 26  # Half a gigabyte of the N×M matrix at a time.
CASES = [
    ("gabor", 2, 1, "gauss:50x3", 512),
    ("sines", 3, 1, "gauss:25x3", 128),
    ("gaussian", 10, 4, "sobol:1048576", 128),
]


def textbook(name: str, dim: int, degree: int, rule: str, size: int, device: torch.device) -> float:
    """Run the textbook's algorithm, and return the L² error on the training points."""
    points, weights = unit_box.build(Rule.parse(rule), dim, device)
    exact = definition_of(oga.load_problem(name, dim)).exact
    assert exact is not None
    x = points.coordinates
    target = exact(points.coordinates.T)

    def values(neurons: Tensor) -> Tensor:
        return torch.relu(neurons[:, :-1] @ x + neurons[:, -1:]) ** degree

    dictionary = Dictionary("angles", DICT_SIZE, dim, 1.0, seed=0)
    chosen = x.new_zeros(0, dim + 1)
    residual = target
    for step in range(1, size + 1):
        candidates = torch.as_tensor(dictionary.candidates(step, dictionary.blocks), device=device)
        batches = candidates.split(max(1, BATCH_ENTRIES // points.count))
        scores = torch.cat([values(batch) @ (weights * residual) for batch in batches])
        chosen = torch.cat([chosen, candidates[scores.abs().argmax(), None]])
        basis = values(chosen)
        weighted = basis * weights
        residual = target - torch.linalg.solve(weighted @ basis.T, weighted @ target) @ basis
    return float((weights @ residual**2).sqrt())


def compare(device: torch.device) -> Iterator[str]:
    for name, dim, degree, rule, size in CASES:
        settings = {
            "activation": f"relu{degree}",
            "quadrature": rule,
            "dict_size": DICT_SIZE,
            "device": device,
        }
        ours, result = timed_solve(name, dim, size, 5 if dim < 4 else 2, **settings)
        theirs, error = timed(partial(textbook, name, dim, degree, rule, size, device))
        yield (
            f"{dim}D {name} ReLU^{degree}, n = {size}: "
            f"ours {ours:.2f} s (error {result.history.l2_error.iloc[-1]:.3e}), "
            f"textbook {theirs:.1f} s (error {error:.3e}): {theirs / ours:.0f} times"
        )
