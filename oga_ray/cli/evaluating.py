"""`oga evaluate`: a stored network's values and derivatives, at given points or on a grid."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from oga_ray.analysis.overview import overview
from oga_ray.api.files import problem_of_table
from oga_ray.api.problem import definition_of
from oga_ray.api.records import load_network, stored_domain, stored_facts
from oga_ray.cli import exports, series
from oga_ray.cli.flags import hints
from oga_ray.errors import InputError
from oga_ray.kernels.network import Network, is_confined, shape_of, variables_of
from oga_ray.problem.formulas.fields import derivative
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.outside import describe_outside
from oga_ray.problem.tables.files import read_table
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.source import Source
from oga_ray.problem.tables.variables import Variables
from oga_ray.ridges.regression.coverage import Coverage
from oga_ray.store.folder import Folder, Row
from oga_ray.store.outputs import check_output

MAX_NUMBERS = 10**8  # Points times axes, on a grid.
CHUNK_ENTRIES = 1 << 20  # Points times neurons, which bounds the memory of automatic differentiation.
LISTED_RUNS = 5


def evaluate(arguments: argparse.Namespace) -> int:
    out = exports.checked(Path(arguments.out).expanduser())
    folder = Folder(arguments.folder)
    run = _chosen_run(folder, arguments.run)
    network = load_network(folder.address(), run["run_id"])
    domain = stored_domain(folder, run)
    if arguments.gradient and network.activation == "relu0":
        raise InputError("--gradient: relu0 has no gradient")
    variables = variables_of(network)
    shape = None
    facts = stored_facts(folder, run["run_id"])
    source = Source.from_facts(facts)
    tables = [Source(**each) for each in facts.get("data_files", ())]
    check_output("--out", out, [arguments.at], [*tables, source] if source else tables)
    _check_not_fitted(out, variables, run)
    warnings = (run["warnings"] or "").splitlines()
    if arguments.at is None:
        x, shape = _grid(domain.box if domain else None, arguments.grid)
    else:
        table = read_table(Request(arguments.at, variables.wanted, False, hints(arguments)))
        columns = variables.columns(table)
        x = variables.points(columns)
        print(f"read {table.summary(columns)}")
        moments = {name: each.moments for name, each in zip(variables.inputs, columns) if each.moments is not None}
        for name, column in zip(variables.inputs, columns):
            if name in facts.get("zones", ()) and not column.zone:
                warnings.append(f"the dates in {column.name!r} count as UTC: they have no zone, unlike the fit's")
    is_series = out.suffix.lower() == ".pvd"
    if is_series and not (shape and domain and domain.time and domain.space):
        raise InputError(
            "--out: a .pvd file is a time series, so it needs a problem with `time` on a domain, and --grid"
        )
    exports.check_dimension(out, x.shape[1], shape)
    is_inside = domain.includes(torch.from_numpy(x)).numpy() if domain else np.ones(len(x), bool)
    is_nan_outside = is_confined(network) and not arguments.extrapolate
    if domain and not shape and not is_inside.all():
        if is_nan_outside:
            effect = "is NaN; --extrapolate gives its formula's values"
        else:
            effect = "can be arbitrarily wrong"
        warnings.append(f"{describe_outside(x[~is_inside], domain, variables.inputs)}, where the network {effect}")
    if shape and not len(x := x[is_inside]):
        raise InputError("--grid: none of its points lies in the domain")
    grid = is_inside.reshape(shape) if shape else None
    is_far = None
    if domain and (coverage := Coverage.from_facts(facts)) and (marks := coverage.is_far(domain.box, x)).any():
        is_far = marks
        found = f"{marks.sum()} point(s) are far from all the samples"
        warnings.append(f"{found}, where the estimate does not hold: they are marked as {exports.FAR}")
    if shape:
        moments = _dates(variables, x, facts.get("zones", {}))
    values, gradient = _values(network, x, arguments.gradient)
    if is_nan_outside and not shape:
        values[~is_inside] = np.nan
        if gradient is not None:
            gradient[~is_inside] = np.nan
    field = exports.Field(variables, x, values, gradient, grid, moments, is_far)
    (series if is_series else exports).write(out, field)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if run["estimated_error"] is None:
        estimate = "unchecked"
    else:
        estimate = f"estimated error {run['estimated_error']:.2e}"
    print(f"{len(x)} point(s) of run {run['run_id']} ({estimate}): {out}")
    return 0


def _check_not_fitted(out: Path, variables: Variables, run: Row) -> None:
    """Know the fitted table by its numbers too: it may have been saved anew, and earlier releases stored no digest."""
    if run["quadrature_used"] != "samples" or not out.is_file():
        return
    try:
        table = read_table(Request(str(out), [*variables.inputs, *variables.outputs]))
    except InputError:
        return
    for weights in (None, *(name for name in table.names if name not in (*variables.inputs, *variables.outputs))):
        try:
            problem = problem_of_table(table, str(out), variables.outputs[0], variables.inputs, weights)
        except InputError:
            continue
        if definition_of(problem).id == run["problem_id"]:
            raise InputError(f"--out: {out} is the table that was fitted, and would be overwritten")


def _dates(variables: Variables, x: np.ndarray, zones: dict[str, str]) -> dict[str, pd.Series]:
    """The inputs that were dates, as dates again: to the microsecond, and in their zone."""
    dates = {}
    for name, per_day, column in zip(variables.inputs, variables.per_day, x.T):
        if per_day:
            naive = pd.Series(np.round(column * (86_400e6 / per_day)).astype("datetime64[us]"))
            if name in zones:
                dates[name] = naive.dt.tz_localize("UTC").dt.tz_convert(zones[name])
            else:
                dates[name] = naive
    return dates


def _chosen_run(folder: Folder, wanted: str | None) -> Row:
    if wanted and folder.has_results():
        ids = [run_id for run_id in folder.run_ids("runs") if run_id.startswith(wanted)]
        runs = folder.frame("runs", _refuse, ids)
    else:
        runs = overview(folder, _refuse)[1]
    done = runs[runs.status == "done"].sort_values("finished", ascending=False)
    if done.empty:
        raise InputError(f"{folder.location} holds no finished run{f' {wanted!r}' * bool(wanted)}")
    if len(done) > 1:
        latest = (f"{r.run_id} ({r.problem}, n = {r.n:.0f})" for r in done.head(LISTED_RUNS).itertuples())
        raise InputError(f"{len(done)} runs are in question: name one with --run; the latest are {', '.join(latest)}")
    run = folder.verified(done.run_id.iloc[0])
    assert run is not None
    return run


def _refuse(damage: InputError) -> None:
    raise damage


def _grid(box: Box | None, counts: list[int]) -> tuple[np.ndarray, tuple[int, ...]]:
    """It includes the boundary, and the last axis runs fastest."""
    if box is None:
        raise InputError("--grid: this run was stored without its domain, so give the points with --at")
    shape = tuple(counts * box.dim if len(counts) == 1 else counts)
    if len(shape) != box.dim or min(shape) < 1:
        raise InputError(f"--grid: needs one positive count, or one for each of the {box.dim} axes")
    if math.prod(shape) > MAX_NUMBERS // box.dim:
        raise InputError(
            f"--grid: that is more than the {MAX_NUMBERS // box.dim:,} points that a grid in {box.dim}D may have: "
            "give a count for each axis, where 1 takes its middle"
        )
    x = np.empty((math.prod(shape), box.dim))
    stride = math.prod(shape)
    for axis, (lower, upper, count) in enumerate(zip(box.lower, box.upper, shape)):
        nodes = np.linspace(lower, upper, count) if count > 1 else [(lower + upper) / 2]
        stride = stride // count
        x[:, axis] = np.tile(np.repeat(nodes, stride), len(x) // (stride * count))
    return x, shape


def _values(network: Network, x: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray | None]:
    values = []
    gradients = []
    for part in torch.from_numpy(x).split(1 + CHUNK_ENTRIES // max(1, shape_of(network)[0])):
        u = network(part.requires_grad_(with_gradient), extrapolate=True).reshape(len(part), len(network.outputs))
        values.append(u.detach().numpy())
        if with_gradient:
            gradients.append(np.stack([derivative(each, part).numpy() for each in u.unbind(1)], axis=1))
    return np.concatenate(values), np.concatenate(gradients) if with_gradient else None
