"""What all the fits to one table share, found when it is first needed."""

from functools import cached_property

from oga_ray.numerics import clock
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.regression.design import Design
from oga_ray.ridges.regression.prior import KRIGED_ROWS, Prior


class SampleSurvey:
    """The design and the prior of a problem's samples. Finding them counts as set-up."""

    def __init__(self, problem: Inspected) -> None:
        self._problem = problem

    @cached_property
    def design(self) -> Design:
        assert self._problem.samples is not None
        with clock.setting_up():
            return Design(self._problem.samples, self._problem.box)

    @cached_property
    def prior(self) -> Prior:
        with clock.setting_up():
            return Prior(self.design)

    @property
    def needs_prior(self) -> bool:
        """Return whether a fit needs the prior.

        It does not if the rows are many and scattered: those that are held out then show what
        happens between the others.
        """
        return len(self.design.rows) <= KRIGED_ROWS or not self.design.is_scattered
