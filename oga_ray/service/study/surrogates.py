"""A network for each quantity as a function of the parameters, and Sobol's indices from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from oga_ray.api.presets import settings_for
from oga_ray.api.problem import Problem, definition_of
from oga_ray.api.records import load_network
from oga_ray.api.task import Task
from oga_ray.errors import InputError
from oga_ray.kernels.network import Network
from oga_ray.service.cluster.session import Session
from oga_ray.service.study.inputs import Input
from oga_ray.service.study.runs import StudyRuns
from oga_ray.service.sweep.progress import say
from oga_ray.store.folder import Folder, Row

MOST_ROWS = 2048  # The most runs that a surrogate is fitted to.
MOST_NEURONS = 256
# The least error that a fit aims at, over the quantity's standard deviation. The solver's error may
# allow no less.
FINEST = 1e-3
FEWEST_ROWS = 8
POOR = 0.15  # From this cross-validated error on, a surrogate gives no indices.
MOST_MISSING = 0.1  # From this share of failed runs on, there are none either.
RESOLVED = 3.0  # A quantity varies if its deviation is so many times the solver's error.
SAMPLES = 1 << 14  # The samples of the surrogate from which the indices are found.


@dataclass(frozen=True)
class Surrogate:
    """The fit to one quantity, or the `cause` why there is none."""

    network: Network | None = None
    error: float = math.nan  # By cross-validation, over the quantity's standard deviation.
    cause: str | None = None


def surrogates_of(runs: StudyRuns, folder: Folder, session: Session) -> dict[str, Surrogate]:
    """Fit all quantities. The fits are runs of a sweep too, which are stored in their
    own folder.
    """
    found = {name: _task_for(runs, name) for name in runs.values}
    tasks = [each for each in found.values() if isinstance(each, Task)]
    if tasks:
        say("fitting the surrogates")
    rows = iter(session.rows_of(tasks, folder) if tasks else ())
    return {
        name: _loaded(next(rows), folder) if isinstance(each, Task) else each
        for name, each in found.items()
    }


def _task_for(runs: StudyRuns, name: str) -> Task | Surrogate:
    is_known = np.isfinite(runs.values[name])
    table = runs.parameters.assign(**{name: runs.values[name]})[is_known].head(MOST_ROWS)
    needed = max(FEWEST_ROWS, 2 * len(table.columns))
    if len(table) < needed:
        return Surrogate(
            cause=f"a fit needs {needed} runs with a value, and there are {len(table)}"
        )
    deviation = float(table[name].std())
    errors = runs.errors[name][is_known]
    noise = float(errors[np.isfinite(errors)].mean()) if np.isfinite(errors).any() else 0.0
    if not deviation > max(RESOLVED * noise, 1e-12 * float(table[name].abs().max())):
        return Surrogate(
            cause=f"it varies by {deviation:.1e}, which is no more than the solver's error allows"
        )
    try:
        definition = definition_of(Problem.from_samples(table, name, name="surrogate"))
        return Task(
            definition,
            settings_for(
                definition, {"preset": "auto", "tolerance": FINEST, "neurons": MOST_NEURONS}
            ),
        )
    except InputError as error:
        return Surrogate(cause=str(error))


def _loaded(row: Row, folder: Folder) -> Surrogate:
    if row["status"] != "done":
        cause = row.get("error") or "it was not started"
        return Surrogate(cause=f"its fit has not finished: {cause.splitlines()[0]}")
    return Surrogate(load_network(folder.address(), row["run_id"]), row["centred_error"])


def why_no_indices(surrogate: Surrogate, values: pd.Series) -> str | None:
    """Say why a surrogate of these values cannot give Sobol's indices, or return None if it can."""
    if surrogate.cause:
        return surrogate.cause
    missing = float((~np.isfinite(values)).mean())
    if missing > MOST_MISSING:
        return f"{missing:.0%} of the runs have no value, so the surrogate is a guess there"
    if not surrogate.error < POOR:
        return (
            f"the surrogate's cross-validated error is {surrogate.error:.0%} of the quantity's "
            f"standard deviation, and the limit is {POOR:.0%}: ask for more runs"
        )
    return None


def sobol_indices(
    surrogate: Surrogate, inputs: Sequence[Input], parameters: pd.DataFrame
) -> pd.DataFrame:
    """Return the first-order and the total index of each input.

    Beyond the `parameters` that have been run, the surrogate keeps its value at their ends.
    """
    network = surrogate.network
    assert network is not None

    def values(shares: np.ndarray) -> np.ndarray:
        drawn = pd.DataFrame({each.name: each.quantiles(own) for each, own in zip(inputs, shares)})
        return network(drawn.clip(parameters.min(), parameters.max(), axis=1)).numpy()

    names = pd.Index([each.name for each in inputs], name="parameter")
    indices = np.ones((2, 1))
    if len(inputs) > 1:
        uniform = [stats.uniform()] * len(inputs)
        found = stats.sobol_indices(func=values, n=SAMPLES, dists=uniform, rng=0)
        indices = np.clip([found.first_order, found.total_order], 0.0, 1.0)
    return pd.DataFrame(
        {"first_order": indices[0], "total": indices[1], "error": surrogate.error}, names
    )
