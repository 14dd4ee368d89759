"""A network as the rows of `networks/`, and back."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from oga_ray.errors import InputError
from oga_ray.kernels.local.neurons import EVERYWHERE, LOGARITHM, ROOT, SIGMOID, SINE, Neurons
from oga_ray.kernels.network import Network, general_network, general_parts, variables_of
from oga_ray.store.folder import Row
from oga_ray.store.schema import GENERAL_NEURON

# By the stored `activation`: a neuron's own, and its similarity.
KINDS = {"sigmoid": (SIGMOID, 0.0), "sigmoid/sqrt(t)": (SIGMOID, 0.5), "sigmoid/t": (SIGMOID, 1.0)}
KINDS |= {"sin": (SINE, 0.0), "log": (LOGARITHM, 0.0), "1/sqrt": (ROOT, 0.0)}
_tensor = partial(torch.tensor, dtype=torch.float64, device="cpu")


def rows_of(network: Network) -> tuple[list[Row], dict[str, Any]]:
    """A row for each neuron, and the facts that belong to none."""
    if (parts := general_parts(network)) is None:
        columns = {"weights": network.weights, "bias": network.biases, "coefficient": network.coefficients}
        lists, facts = {name: values.tolist() for name, values in columns.items()}, {}
    else:
        table, amplitudes, windows, planes = parts
        neurons, facts = Neurons(table.numpy()), {"planes": planes} if any(planes) else {}
        lists = {name: getattr(neurons, name).tolist() for name in ("weights", "bias", "centre", "curvature")}
        names = {kind: name for name, kind in KINDS.items()}
        lists["activation"] = [names[kind] for kind in zip(neurons.activation, neurons.similarity)]
        lists["amplitude"] = amplitudes.tolist()
        lists["velocity"] = [each.tolist() if each.any() else None for each in neurons.velocity]
        outputs = variables_of(network).outputs
        lists["unknown"] = [outputs[int(each)] if len(outputs) > 1 else None for each in neurons.unknown]
        lists["subdomain"] = [None if each == EVERYWHERE else int(each) for each in neurons.subdomain]
        for name, times in zip(("window_start", "window_end"), windows.T.tolist()):
            lists[name] = [time if math.isfinite(time) else None for time in times]
    rows = (dict(zip(lists, values)) for values in zip(*lists.values()))
    return [{"activation": network.activation, "neuron": index} | row for index, row in enumerate(rows)], facts


def network_from(columns: Mapping[str, list[Any]], facts: Mapping[str, Any], run: Row) -> Network:
    """The inverse of `rows_of`."""
    weights = _tensor(columns["weights"]).reshape(-1, run["dim"])
    if all(value is None for name in GENERAL_NEURON for value in columns[name]):
        return Network(run["activation"], weights, _tensor(columns["bias"]), _tensor(columns["coefficient"]))
    unknowns = facts.get("outputs", [None])
    is_known = set(columns["activation"]) <= KINDS.keys() and set(columns["unknown"]) <= set(unknowns)
    if not is_known or None in (*columns["amplitude"], *columns["centre"], *columns["curvature"]):
        raise InputError(f"the network of run {run['run_id']!r} is of a later kind: upgrade oga-ray to load it")

    def filled(name: str, blank: Any) -> list[Any]:
        return [blank if value is None else value for value in columns[name]]

    neurons = Neurons.blank(*weights.shape)
    for name in ("weights", "bias", "centre", "curvature"):
        getattr(neurons, name)[:] = columns[name]
    neurons.activation[:], neurons.similarity[:] = np.array([KINDS[name] for name in columns["activation"]]).T
    neurons.unknown[:] = [unknowns.index(name) for name in columns["unknown"]]
    neurons.subdomain[:], neurons.velocity[:] = filled("subdomain", EVERYWHERE), filled("velocity", [0] * neurons.dim)
    windows = _tensor([filled("window_start", -math.inf), filled("window_end", math.inf)]).T.contiguous()
    return general_network(
        torch.from_numpy(neurons.table), _tensor(columns["amplitude"]), windows, facts.get("planes", [])
    )
