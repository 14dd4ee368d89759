"""The check that a transient meets its tolerance with an honest estimate."""

import numpy as np

import oga_ray as oga
from benchmarks.auto import error_against, values_of


def solved(case, tolerance=1e-3, reference=1e-9):
    """The result, whose error must be within the tolerance, and thrice its estimate or the
    reference's accuracy.
    """
    problem = oga.Problem(**case.statement)
    result = oga.solve(problem, tolerance=tolerance)
    error = error_against(problem, case.truth())(values_of(result.network))
    assert result.stop_reason == "tolerance"
    assert error <= tolerance
    assert error <= max(3 * result.centred_error, reference)
    return result


def uniform(function):
    """The truth for a function of time alone."""
    return lambda x, t: np.full(len(x), float(function(t)))
