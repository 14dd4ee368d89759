"""What a problem's id holds: its equation's data at the probes, and what those do not show."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor

from oga_ray.problem.formulas.fields import Field, digest
from oga_ray.problem.geometry.components import shared_faces
from oga_ray.problem.geometry.domain import PROBES, Domain, fixed_numbers
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES, BoundaryPart
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.operators import UNBOUNDED
from oga_ray.problem.statement.probes import Probes

# The bits of a value that count: fewer than for the probes, as more values could round either way.
# Stored run ids depend on this and on the next three constants.
BITS = 24
STENCILS = 4 * PROBES  # The number of stencils, each of five points.
SPACING = 1 / 1024  # The spacing within a stencil, in sides of the box.
# A datum is rough from this fourth difference over its range on. A jump of 0.3% reaches it, and a
# kink or 50 waves do not.
ROUGH = 0.01


def details(
    domain: Domain,
    exact: Sequence[Field],
    equation: Equation | None,
    levels: tuple[float, ...],
    boundary: dict[str, Any],
) -> dict[str, object]:
    """Return further entries for the id.

    `levels` are likely values of u, and `boundary` has the fingerprint of each part.
    """
    fields = [*((each, None) for each in exact), *(equation.fields() if equation else ())]
    fine = [
        each
        for field, part in fields
        if field.term is None
        for each in _fine_values(field, domain, part, levels)
    ]
    order = [
        pair for pair in shared_faces(domain) if boundary.get(pair[0]) != boundary.get(pair[1])
    ]
    digests = {"fine": hashlib.sha256("".join(sorted(fine)).encode()).hexdigest()} if fine else {}
    return digests | ({"precedence": sorted(order)} if order else {})


def _fine_values(
    field: Field, domain: Domain, part: BoundaryPart | None, levels: tuple[float, ...]
) -> Iterator[str]:
    """Yield the digest of a callable on many points, if it has a jump or a narrow peak that the
    probes do not pin down.
    """
    width = len(part.surface.axes) if part else domain.box.dim + 1
    count = STENCILS // (1 + width // 16)
    numbers = fixed_numbers(2 * width + 2, count)
    centres = numbers[: width + 1]
    directions = 2 * numbers[width + 1 :] - 1
    steps = torch.arange(-2, 3, dtype=torch.float64, device="cpu")[:, None, None] * SPACING
    uniform = (
        (4 * SPACING + (1 - 8 * SPACING) * centres + steps * directions).transpose(0, 1).flatten(1)
    )
    x, is_valid = _placed(uniform[:-1], domain, part, field)
    u = min(levels) + (max(levels) - min(levels)) * uniform[-1]
    is_valid = is_valid.view(5, -1).all(0).repeat(5)
    if not is_valid.any():
        return
    slots = [u[is_valid], *[torch.ones_like(u[is_valid])] * len(field.slots)][: len(field.slots)]
    values = field.unchecked(x[is_valid], *slots).detach().nan_to_num(0.0, 0.0, 0.0).view(5, -1)
    spread = float(values.max() - values.min())
    is_hidden = (
        spread > 0 and float((values == values.median()).double().mean()) > 1 - 8 / BOUNDARY_PROBES
    )
    if spread > 1e-9 * values.abs().max() and (
        is_hidden or values.diff(4, dim=0).abs().max() > ROUGH * spread
    ):
        yield f"{field.label.rpartition(': ')[2]} {digest(values, BITS)}"


def _placed(
    uniform: Tensor, domain: Domain, part: BoundaryPart | None, field: Field
) -> tuple[Tensor, Tensor]:
    """Make points (m, dim) from even numbers, and say at which of them the field has a meaning."""
    if part is None:
        unit = domain.spread(uniform)
        return domain.box.from_unit(unit), domain.contains(unit)
    lower, upper = torch.tensor(part.surface.window, device="cpu")[:, :, None]
    own = torch.lerp(lower, upper, uniform)
    unit, normal = part.surface.at(own)
    if field is part.condition.where:
        is_valid = domain.borders(part.surface, unit, normal)
    else:
        is_valid = part.holds(own)
    return domain.box.from_unit(unit), is_valid


def content_hash(content: object) -> str:
    """Return sixteen hexadecimal digits that name plain data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint_of(equation: Equation, probes: Probes) -> dict[str, Any]:
    """Return what a problem's id holds of its equation."""

    def of_residual(residual: Field, x: Tensor) -> str:
        # A callable's values do not show them.
        names = [
            (slot.axes, slot.laplacians, slot.unknown)[: 2 + equation.is_system]
            for slot in residual.slots
        ]
        return f"{residual.fingerprint(x, *probes.jet(len(names), len(x)))} {names}"

    boundary: dict[str, list[object]] = {}
    for part in equation.operators:
        x = part.probes()[0]
        condition = part.condition
        data = [
            given and given.fingerprint(x) for given in (condition.value, condition.coefficient)
        ]
        where = [condition.where.fingerprint(x), part.share] if condition.where else []
        residuals = [of_residual(residual, x) for residual in condition.residuals]
        named = [
            (unknown, value and value.fingerprint(x)) for unknown, value in condition.named.items()
        ]
        boundary.setdefault(part.name, []).extend(
            [condition.type, *data, *where, *residuals, *named]
        )
    guesses = {unknown: guess.fingerprint(probes.x) for unknown, guess in equation.guesses.items()}
    residuals = [of_residual(residual, probes.x) for residual in equation.residuals]
    integrals = [
        [of_residual(each.integrand, probes.x), each.value and each.value.fingerprint(probes.x)]
        for each in equation.integrals
    ]
    facts: dict[str, Any] = {"boundary": boundary}
    if equation.divergence:
        facts |= equation.divergence.fingerprint(probes.x, probes.u)
    # Each of these is left out unless it is given, so that stored ids stay.
    if equation.names != ("u",):
        facts["unknowns"] = equation.names
    if equation.observations:
        facts["observations"] = equation.observations.fingerprint()
    if equation.observations and equation.gauges.fields:
        facts["measured"] = equation.observations.names
    if equation.parameters:
        facts["fitted"] = [repr(astuple(each)) for each in equation.parameters]
    if integrals:
        facts["integrals"] = integrals
    if guesses:
        facts["guess"] = guesses if equation.is_system else guesses[0]
    if equation.bounds != UNBOUNDED:
        facts["bounds"] = [repr(end + 0.0) for end in equation.bounds]
    if residuals:
        facts["residual"] = residuals if equation.is_system else residuals[0]
    return facts
