"""What a finished run gives its caller."""

from dataclasses import dataclass

import pandas as pd
import torch

from oga_ray.kernels.network import Network
from oga_ray.settings import HISTORY_COLUMNS
from oga_ray.solver.run import Run


@dataclass(frozen=True)
class Result:
    network: Network  # On the CPU, in the user's coordinates.
    history: pd.DataFrame  # A row per checkpoint.
    stop_reason: str
    warnings: tuple[str, ...]
    estimated_error: float | None = None  # The L² error over the solution's L² norm, from the data alone.


def network_of(run: Run) -> Network:
    assert run.best is not None
    best = run.best.network.to(torch.device("cpu"))
    weights, biases = run.workspace.problem.box.neurons_from_unit(best.neurons)
    return Network(run.settings.activation, weights, biases, best.coefficients.clone())


def history_of(run: Run) -> pd.DataFrame:
    rows = [checkpoint.row for checkpoint in run.monitor.checkpoints]
    return pd.DataFrame(rows, columns=list(HISTORY_COLUMNS)).astype(HISTORY_COLUMNS)
