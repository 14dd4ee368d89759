"""Why a run ends."""

from enum import StrEnum


class Stop(StrEnum):
    NEURONS = "neurons"  # The network has the size that was asked for.
    TOLERANCE = "tolerance"  # The error, or else its estimate, is within the tolerance.
    DICTIONARY_EXHAUSTED = "dictionary_exhausted"  # No element of the grid adds anything. Use a larger one.
    PRECISION_LIMIT = "precision_limit"  # No candidate does more than rounding errors. Nothing to do.
    NOT_CONVERGED = "not_converged"  # The Galerkin equations could not be solved. Is the problem well posed?
    INTERRUPTED = "interrupted"  # By Ctrl-C. Such a run is never stored under its own id.
