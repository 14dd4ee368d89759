"""The levels of a system's unknowns: which ones the data suggest, and whether
anything fixes them.
"""

import numpy as np
import torch

from oga_ray.errors import InputError
from oga_ray.problem.inspection.probes import MarkedProbes
from oga_ray.problem.statement.equation import Equation


def typical_values(equation: Equation, probes: MarkedProbes) -> tuple[float, ...]:
    """Return a typical value for each unknown, or 0.

    It is the median of the first that the unknown has of these: a guess, a start, boundary values,
    observations.
    """
    found = {unknown: [guess(probes.x)] for unknown, guess in equation.guesses.items()}
    for is_initial in (True, False):
        settled = set(found)
        for part, operators in equation.operators.items():
            if part.is_initial == is_initial and part.condition.type == "dirichlet":
                for unknown, operator in zip(part.condition.values(len(equation.names)), operators):
                    if unknown not in settled:
                        found.setdefault(unknown, []).append(operator.right(*part.probes()))
    for unknown, values in equation.observed_unknowns.items():
        found.setdefault(unknown, [torch.from_numpy(values)])
    return tuple(
        float(torch.cat(found[j]).median()) if j in found else 0.0
        for j in range(len(equation.names))
    )


def check_levels(equation: Equation, probes: MarkedProbes) -> None:
    """Raise an InputError if a constant can be added to an unknown, as every term and condition has
    its derivatives.
    """
    inside = [*equation.inside, *(each.operator for each in equation.integrals)]
    is_fixed = np.zeros(len(equation.names), bool)
    gauges = equation.gauges.of(equation.observations) if equation.observations else ()
    inside += [each.operator for each in gauges]
    for operator, x, normal in (
        *((each, probes.x, probes.x) for each in inside),
        *equation.on_boundary(probes.on),
    ):
        slopes = operator.tangent(x, normal, probes.jet(len(operator.terms), len(x)))[1].nan_to_num(
            0.0
        )
        for term, own in zip(operator.terms, slopes):
            is_fixed[term.unknown] |= not term.order and bool(own.any())
    for name in np.array(equation.names)[~is_fixed]:
        remedy = (
            f'add integrals = [{{ of = "{name}", value = 0 }}] to the equation, '
            f"or give {name} on a boundary"
        )
        raise InputError(
            f"{equation.label}: nothing fixes the level of {name}, "
            f"as only its derivatives appear: {remedy}"
        )
