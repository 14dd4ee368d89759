"""`oga evaluate`: a stored network's values and derivatives, at given points or on a grid."""

import argparse
import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
from oga_ray.kernels.network import Network, fields_of_modes, is_confined, shape_of, variables_of
from oga_ray.problem.formulas.fields import derivative
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.outside import describe_outside
from oga_ray.problem.tables.files import read_table
from oga_ray.problem.tables.request import Request
from oga_ray.problem.tables.source import Source
from oga_ray.problem.tables.variables import Variables
from oga_ray.ridges.regression.coverage import Coverage
from oga_ray.solution.derived import DerivedFields
from oga_ray.store.folder import Folder, Row
from oga_ray.store.outputs import check_output

MAX_NUMBERS = 10**8  # The most points times axes that a grid may have.
# The points times neurons that are evaluated at a time, which bounds the memory of automatic
# differentiation.
CHUNK_ENTRIES = 1 << 20
LISTED_RUNS = 5


@dataclass(frozen=True)
class _Stored:
    """A stored run, with all that is needed to evaluate it."""

    run: Row
    network: Network
    domain: Domain | None  # The earliest runs were stored without one.
    facts: dict[str, Any]


def evaluate(arguments: argparse.Namespace) -> int:
    """Write a stored network's values to a file, and return the exit status."""
    out = exports.checked(Path(arguments.out).expanduser())
    stored = _load(Folder(arguments.folder), arguments.run)
    _check_request(stored, arguments, out)

    warnings = (stored.run["warnings"] or "").splitlines()
    if arguments.at is None:
        evaluated = _on_grid(stored, arguments, out)
    else:
        evaluated = _at_table(stored, arguments, out, warnings)
    evaluated = _with_definitions(evaluated, stored)
    evaluated = _with_far_points_marked(evaluated, stored, warnings)
    if out.suffix.lower() == ".pvd":
        series.write(out, evaluated)
    else:
        exports.write(out, evaluated)

    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    run = stored.run
    if run["estimated_error"] is None:
        estimate = "unchecked"
    else:
        estimate = f"estimated error {run['estimated_error']:.2e}"
    print(f"{len(evaluated.x)} point(s) of run {run['run_id']} ({estimate}): {out}")
    return 0


def _load(folder: Folder, wanted: str | None) -> _Stored:
    run = _chosen_run(folder, wanted)
    network = load_network(folder.address(), run["run_id"])
    return _Stored(run, network, stored_domain(folder, run), stored_facts(folder, run["run_id"]))


def _check_request(stored: _Stored, arguments: argparse.Namespace, out: Path) -> None:
    """Refuse what this network cannot give, and an output that would overwrite an input."""
    if arguments.gradient and stored.network.activation == "relu0":
        raise InputError("--gradient: relu0 has no gradient")

    sources = [Source(**each) for each in stored.facts.get("data_files", ())]
    if source := Source.from_facts(stored.facts):
        sources.append(source)
    check_output("--out", out, [arguments.at], sources)
    _check_not_fitted(out, variables_of(stored.network), stored.run)

    domain = stored.domain
    is_transient = domain is not None and domain.time and domain.space
    if out.suffix.lower() == ".pvd" and not (is_transient and arguments.at is None):
        raise InputError(
            "--out: a .pvd file is a time series, "
            "so it needs a problem with `time` on a domain, and --grid"
        )


def _columns_of(network: Network) -> Variables:
    """Return the names of a network's inputs, and an output for each unknown of each mode."""
    return replace(variables_of(network), outputs=fields_of_modes(network, network.outputs))


def _on_grid(stored: _Stored, arguments: argparse.Namespace, out: Path) -> exports.Evaluated:
    """Evaluate the network at those points of a grid that lie in its domain."""
    if stored.domain is None:
        raise InputError(
            "--grid: this run was stored without its domain, so give the points with --at"
        )
    x, shape = _grid(stored.domain.box, arguments.grid)
    exports.check_dimension(out, x.shape[1], shape)
    is_inside = stored.domain.includes(torch.from_numpy(x)).numpy()
    if not is_inside.any():
        raise InputError("--grid: none of its points lies in the domain")

    if out.suffix.lower() in (".vtu", ".pvd") and not stored.domain.is_box:
        is_inside = _with_rim(x, is_inside.reshape(shape), stored.domain)
    x = x[is_inside]
    variables = _columns_of(stored.network)
    values, gradient = _values(stored.network, x, arguments.gradient)
    moments = _dates(variables, x, stored.facts.get("zones", {}))
    return exports.Evaluated(variables, x, values, gradient, is_inside.reshape(shape), moments)


def _with_rim(x: np.ndarray, is_inside: np.ndarray, domain: Domain) -> np.ndarray:
    """Move the points of a grid that lie just outside the domain onto its boundary.

    A mesh then follows the outline. Return which points now belong to the domain.
    """
    from scipy.ndimage import binary_dilation  # Slow to import.

    counts = np.array(is_inside.shape[: domain.space])
    found = is_inside.flatten()
    if domain.space > 3 or counts.min() < 2:
        return found
    around = np.ones([3] * domain.space + [1] * bool(domain.time), bool)
    is_beside = is_inside & binary_dilation(~is_inside, around)
    is_clear = np.zeros_like(is_inside)
    is_clear[is_beside] = (
        domain.depth(torch.from_numpy(x[is_beside.ravel()])).numpy() > domain.aside
    )
    rim = np.flatnonzero(binary_dilation(is_clear, around) & ~is_inside)
    unit = (x[rim] - domain.box.lower) / domain.box.sides
    moved = domain.onto_boundary(unit)
    is_near = (np.abs(moved - unit)[:, : domain.space] * (counts - 1) <= 2).all(1)
    x[rim[is_near]] = domain.box.lower + moved[is_near] * domain.box.sides
    found[rim[is_near]] = True
    return found


def _at_table(
    stored: _Stored, arguments: argparse.Namespace, out: Path, warnings: list[str]
) -> exports.Evaluated:
    """Evaluate the network at the points of a table, and add to `warnings` what is
    wrong with them.
    """
    variables = _columns_of(stored.network)
    table = read_table(Request(arguments.at, variables.wanted, False, hints(arguments)))
    columns = variables.columns(table)
    x = variables.points(columns)
    print(f"read {table.summary(columns)}")
    exports.check_dimension(out, x.shape[1], None)

    moments = {}
    for name, column in zip(variables.inputs, columns):
        if column.moments is not None:
            moments[name] = column.moments
        if name in stored.facts.get("zones", ()) and not column.zone:
            warnings.append(
                f"the dates in {column.name!r} count as UTC: they have no zone, unlike the fit's"
            )

    values, gradient = _values(stored.network, x, arguments.gradient)
    evaluated = exports.Evaluated(variables, x, values, gradient, None, moments)
    if stored.domain is None:
        return evaluated
    is_outside = ~stored.domain.includes(torch.from_numpy(x)).numpy()
    if not is_outside.any():
        return evaluated

    effect = "can be arbitrarily wrong"
    if is_confined(stored.network) and not arguments.extrapolate:
        effect = "is NaN; --extrapolate gives its formula's values"
        values[is_outside] = np.nan
        if gradient is not None:
            gradient[is_outside] = np.nan
    where = describe_outside(x[is_outside], stored.domain, variables.inputs)
    warnings.append(f"{where}, where the network {effect}")
    return evaluated


def _with_definitions(evaluated: exports.Evaluated, stored: _Stored) -> exports.Evaluated:
    """Add the problem's definitions, and the number of the region, where the network has values."""
    domain = stored.domain
    if domain is None:
        return evaluated
    derived = {}
    if "definitions" in stored.facts:
        fields = DerivedFields(stored.facts["definitions"], stored.network, domain)
        derived = {
            name: fields.at(name, torch.from_numpy(evaluated.x)).numpy() for name in fields.names
        }
    if domain.regions:
        name = "region_" if "region" in derived else "region"
        derived[name] = domain.region_around(evaluated.x[:, : domain.space])
    is_missing = np.isnan(evaluated.values).any(1)
    derived = {name: np.where(is_missing, np.nan, values) for name, values in derived.items()}
    return replace(evaluated, derived=derived)


def _with_far_points_marked(
    evaluated: exports.Evaluated, stored: _Stored, warnings: list[str]
) -> exports.Evaluated:
    """Mark the points that are far from all the samples of a fit, and add a warning if there are
    any.
    """
    coverage = Coverage.from_facts(stored.facts)
    if stored.domain is None or not coverage:
        return evaluated
    is_far = coverage.is_far(stored.domain.box, evaluated.x)
    if not is_far.any():
        return evaluated
    warnings.append(
        f"{is_far.sum()} point(s) are far from all the samples, "
        f"where the estimate does not hold: they are marked as {exports.FAR}"
    )
    return replace(evaluated, is_far=is_far)


def _check_not_fitted(out: Path, variables: Variables, run: Row) -> None:
    """Refuse to overwrite the table that was fitted.

    It is known by its numbers too: it may have been saved anew, and earlier releases stored no
    digest.
    """
    if run["quadrature_used"] != "samples" or not out.is_file():
        return
    try:
        table = read_table(Request(str(out), [*variables.inputs, *variables.outputs]))
    except InputError:
        return
    for weights in (
        None,
        *(name for name in table.names if name not in (*variables.inputs, *variables.outputs)),
    ):
        try:
            problem = problem_of_table(
                table, str(out), variables.outputs[0], variables.inputs, weights
            )
        except InputError:
            continue
        if definition_of(problem).id == run["problem_id"]:
            raise InputError(f"--out: {out} is the table that was fitted, and would be overwritten")


def _dates(variables: Variables, x: np.ndarray, zones: dict[str, str]) -> dict[str, pd.Series]:
    """Return the inputs that were dates, as dates again: to the microsecond, and in their zone."""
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
        which = f" {wanted!r}" if wanted else ""
        raise InputError(f"{folder.location} holds no finished run{which}")
    if len(done) > 1:
        latest = (
            f"{r.run_id} ({r.problem}, n = {r.n:.0f})" for r in done.head(LISTED_RUNS).itertuples()
        )
        raise InputError(
            f"{len(done)} runs are in question: "
            f"name one with --run; the latest are {', '.join(latest)}"
        )
    run = folder.verified(done.run_id.iloc[0])
    assert run is not None
    return run


def _refuse(damage: InputError) -> None:
    raise damage


def _grid(box: Box, counts: list[int]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the points of a grid and its shape.

    It includes the boundary, and the last axis runs fastest.
    """
    shape = tuple(counts * box.dim if len(counts) == 1 else counts)
    if len(shape) != box.dim or min(shape) < 1:
        raise InputError(f"--grid: needs one positive count, or one for each of the {box.dim} axes")
    if math.prod(shape) > MAX_NUMBERS // box.dim:
        raise InputError(
            f"--grid: that is more than the {MAX_NUMBERS // box.dim:,} "
            f"points that a grid in {box.dim}D may have: "
            "give a count for each axis, where 1 takes its middle"
        )
    x = np.empty((math.prod(shape), box.dim))
    stride = math.prod(shape)
    for axis, (lower, upper, count) in enumerate(zip(box.lower, box.upper, shape)):
        nodes = np.linspace(lower, upper, count) if count > 1 else [(lower + upper) / 2]
        stride = stride // count
        x[:, axis] = np.tile(np.repeat(nodes, stride), len(x) // (stride * count))
    return x, shape


def _values(
    network: Network, x: np.ndarray, with_gradient: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    values = []
    gradients = []
    for part in torch.from_numpy(x).split(1 + CHUNK_ENTRIES // max(1, shape_of(network)[0])):
        u = network(part.requires_grad_(with_gradient), extrapolate=True)
        u = u.reshape(len(part), math.prod(u.shape[1:]))
        values.append(u.detach().numpy())
        if with_gradient:
            gradients.append(
                np.stack([derivative(each, part).numpy() for each in u.unbind(1)], axis=1)
            )
    return np.concatenate(values), np.concatenate(gradients) if with_gradient else None
