"""Where a pickled `Result` of a release before 0.3.0 looks for its class."""

from oga_ray.api.result import Result

__all__ = ["Result"]
