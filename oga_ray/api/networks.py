"""A network as the rows of `networks/`, and back."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.kernels.local.neurons import EVERYWHERE, LOGARITHM, ROOT, SIGMOID, SINE, Neurons
from oga_ray.kernels.network import (
    Network,
    axes_of,
    general_network,
    general_parts,
    modes_of,
    stepped_network,
    stepped_parts,
    turned,
    variables_of,
)
from oga_ray.store.folder import Row
from oga_ray.store.schema import GENERAL_NEURON

Columns = Mapping[str, list[Any]]
# A neuron's own activation and its similarity, by the stored `activation`.
KINDS = {"sigmoid": (SIGMOID, 0.0), "sigmoid/sqrt(t)": (SIGMOID, 0.5), "sigmoid/t": (SIGMOID, 1.0)}
KINDS |= {"sin": (SINE, 0.0), "log": (LOGARITHM, 0.0), "1/sqrt": (ROOT, 0.0)}
_tensor = partial(torch.tensor, dtype=torch.float64, device="cpu")


def rows_of(network: Network) -> tuple[list[Row], dict[str, Any]]:
    """Return a row for each neuron, and the facts that belong to none."""
    facts = {}
    parts = general_parts(network)
    if parts is None:
        columns = {
            "weights": network.weights,
            "bias": network.biases,
            "coefficient": network.coefficients,
        }
        lists = {name: values.tolist() for name, values in columns.items()}
    else:
        table, amplitudes, windows, planes = parts
        lists = _columns_of(Neurons(table.numpy()), variables_of(network).outputs)
        if steps := stepped_parts(network):
            lists |= _columns_of_steps(*steps[1:4])
        else:
            lists |= _columns_of_windows(windows.tolist())
            if count := modes_of(network):
                lists = {name: own * count for name, own in lists.items()}
                lists["neuron"] = list(range(len(table))) * count
                lists["mode"] = np.arange(1, count + 1).repeat(len(table)).tolist()
            lists["amplitude"] = amplitudes.t().ravel().tolist()
        if axes := axes_of(network):
            facts["neuron_axes"] = axes
        if any(planes):
            facts["planes"] = planes
    rows = (dict(zip(lists, values)) for values in zip(*lists.values()))
    return [
        {"activation": network.activation, "neuron": index} | row for index, row in enumerate(rows)
    ], facts


def _columns_of(neurons: Neurons, outputs: tuple[str, ...]) -> dict[str, list[Any]]:
    lists = {
        name: getattr(neurons, name).tolist() for name in ("weights", "bias", "centre", "curvature")
    }
    names = {kind: name for name, kind in KINDS.items()}
    lists["activation"] = [names[kind] for kind in zip(neurons.activation, neurons.similarity)]
    lists["velocity"] = [each.tolist() if each.any() else None for each in neurons.velocity]
    lists["unknown"] = [
        outputs[int(each)] if len(outputs) > 1 else None for each in neurons.unknown
    ]
    lists["subdomain"] = [None if each == EVERYWHERE else int(each) for each in neurons.subdomain]
    return lists


def _columns_of_windows(windows: list[list[float]]) -> dict[str, list[Any]]:
    ends = ([time if math.isfinite(time) else None for time in own] for own in zip(*windows))
    return dict(zip(("window_start", "window_end"), ends))


def _columns_of_steps(
    polynomials: list[Tensor], times: Tensor, limits: Tensor
) -> dict[str, list[Any]]:
    """Return the columns of a network with steps in time.

    The window of a neuron is its stretch. The first and the last reach as far as the network has
    values.
    """
    lists: dict[str, list[Any]] = {"times": [], "polynomials": []}
    firsts = np.cumsum([0, *(len(each) for each in polynomials)])
    ends = [float(limits[0]), *times[firsts[1:-1]].tolist(), float(limits[1])]
    windows = []
    for index, each in enumerate(polynomials):
        count = each.shape[2]
        lists["times"] += [times[firsts[index] : firsts[index + 1] + 1].numpy()] * count
        lists["polynomials"] += list(each.permute(2, 0, 1).reshape(count, -1).numpy())
        windows += [ends[index : index + 2]] * count
    return lists | _columns_of_windows(windows)


def network_from(columns: Columns, facts: Mapping[str, Any], run: Row) -> Network:
    """Make a network again from the columns of the rows that `rows_of` has returned."""
    amplitudes = columns["amplitude"]
    if count := len(set(columns["mode"]) - {None}):
        size = len(amplitudes) // count
        amplitudes = np.reshape(amplitudes, (count, size)).T.tolist()
        columns = {name: own[:size] for name, own in columns.items()}
    weights = _tensor(columns["weights"]).reshape(-1, run["dim"])
    if all(value is None for name in GENERAL_NEURON for value in columns[name]):
        return Network(
            run["activation"], weights, _tensor(columns["bias"]), _tensor(columns["coefficient"])
        )
    unknowns = facts.get("outputs", [None])
    is_stepped = None not in columns["polynomials"]
    is_known = set(columns["activation"]) <= KINDS.keys() and set(columns["unknown"]) <= set(
        unknowns
    )
    is_complete = None not in (
        *columns["times" if is_stepped else "amplitude"],
        *columns["centre"],
        *columns["curvature"],
    )
    if not (is_known and is_complete):
        raise InputError(
            f"the network of run {run['run_id']!r} is of a later kind: upgrade oga-ray to load it"
        )

    def filled(name: str, blank: Any) -> list[Any]:
        return [blank if value is None else value for value in columns[name]]

    neurons = Neurons.blank(*weights.shape)
    for name in ("weights", "bias", "centre", "curvature"):
        getattr(neurons, name)[:] = columns[name]
    neurons.activation[:], neurons.similarity[:] = np.array(
        [KINDS[name] for name in columns["activation"]]
    ).T
    neurons.unknown[:] = [unknowns.index(name) for name in columns["unknown"]]
    neurons.subdomain[:] = filled("subdomain", EVERYWHERE)
    neurons.velocity[:] = filled("velocity", [0] * neurons.dim)
    table = torch.from_numpy(neurons.table)
    windows = _tensor(
        [filled("window_start", -math.inf), filled("window_end", math.inf)]
    ).T.contiguous()
    planes = facts.get("planes", [])
    if not is_stepped:
        network = general_network(table, _tensor(amplitudes), windows, planes)
        return turned(network, facts.get("neuron_axes"))
    polynomials, times = _steps_from(columns)
    return stepped_network(
        table, polynomials, times, [float(windows[0, 0]), float(windows[-1, 1])], planes
    )


def _steps_from(columns: Columns) -> tuple[list[Tensor], list[float]]:
    """Return the polynomials of each stretch, and the times of all steps.

    The rows of a stretch have the same times.
    """
    own = columns["times"]
    firsts = [0, *(index for index in range(1, len(own)) if own[index] != own[index - 1]), len(own)]
    polynomials = []
    times = own[0][:1]
    for first, last in pairwise(firsts):
        coefficients = _tensor(columns["polynomials"][first:last]).view(
            last - first, len(own[first]) - 1, -1
        )
        polynomials.append(coefficients.permute(1, 2, 0))
        times += own[first][1:]
    return polynomials, times
