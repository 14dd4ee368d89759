"""The softest mode of a steady equation: the change in u that its linearisation notices least.

Its amplification is its size over that of its weighted residual, or one over the least singular
value. A span of neurons shows no more of that than its accuracy allows, so what it shows is trusted
only if

1. it no longer rises when neurons are added for the mode itself, as it does where a condition
   is missing;
2. the linearised equation can be solved with the mode as its source, as it cannot for a front that
   nothing holds;
3. for a nonlinear equation, the linearisation holds over the error that it predicts. That is
   Kantorovich's condition.
"""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.dictionary import candidates
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import CellRows
from oga_ray.adaptive.rows.resolution import TIKHONOV, penalties_of
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.scheme import Softness
from oga_ray.adaptive.steady.estimate import ILL_CONDITIONED
from oga_ray.adaptive.steady.projection import StageProjection
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons

INVERSE_ITERATIONS = 4  # The steps of inverse iteration that find the softest mode in a span.
ADDED = 32  # The neurons that each round adds, for each axis and unknown.
# An amplification that most well-held problems stay below. A smaller one is not followed up.
HARMLESS = 30.0
LEVELLED = 1.5  # The rise of the amplification in one round, below which it has reached its limit.
# The share of the mode as a source that may stay unsolved. Well-held problems leave far less, and
# sliding fronts over twice as much.
UNSOLVED = 0.1
MOST_ROUNDS = 5  # The most rounds in which neurons are added for the mode.
SINGULAR = 1e11  # An amplification at which rounding errors alone move u in its fifth digit.


@dataclass(frozen=True)
class _Mode:
    """The softest change within a span of neurons."""

    change: Expansion
    amplification: float


class ModeSearch:
    """Looks for the softest mode of the equation linearised at a stage's network, on that stage's
    cells.
    """

    def __init__(
        self, view: ProblemView, stage: Stage, sample: Sample, seed: int, more: int
    ) -> None:
        """Measure sizes on the `sample`, and give each cell `more` Gauss points along each axis."""
        self._view = view
        self._stage = stage
        self._sample = sample
        self._more = more
        # Its own, so that a search which finds nothing changes nothing.
        self._random = np.random.default_rng(seed)
        self.work = 0.0  # In floating-point operations.

    def with_candidates(self, neurons: Neurons, survey: Survey) -> Neurons:
        """Return these neurons, and some more where the survey finds a residual."""
        places = survey.places(
            ADDED * self._view.problem.box.dim * self._view.unknowns, self._random
        )
        return Neurons.joined(neurons, candidates.draw(self._view, places, neurons, self._random))

    def follow_up(self, projection: StageProjection) -> Softness:
        """Begin in the span of a factorised projection, and enrich it until its amplification can
        be trusted.
        """
        mode = self._softest_in(projection)
        if not mode.amplification > HARMLESS:
            return Softness(mode.amplification, is_bounded=True)
        for _ in range(MOST_ROUNDS):
            if mode.amplification > SINGULAR:
                break
            limit = min(LEVELLED * mode.amplification, SINGULAR)
            projection = self._enriched(mode)
            is_solvable = self._factorise(projection, mode) < UNSOLVED
            mode = self._softest_in(projection)
            if is_solvable and mode.amplification < limit:
                return Softness(mode.amplification, self._is_linear_enough(mode.amplification))
        return Softness(mode.amplification, is_bounded=False)

    def _is_linear_enough(self, amplification: float) -> bool:
        """Return whether the error, as a share of u, changes the linearised equation by less than
        its least singular value.
        """
        if self._view.problem.traits.linear:
            return True
        if self._stage.is_settled and amplification < ILL_CONDITIONED:
            return True
        return amplification**2 * self._stage.relative < 1

    def _enriched(self, mode: _Mode) -> StageProjection:
        """Set up least squares on a mode's neurons, and on further ones where that mode has its
        residual.
        """
        place = self._view, self._stage.cells, self._stage.sizes
        network = self._stage.network
        survey = Survey.of(*place, network, int(self._random.integers(2**62)), mode.change)
        neurons = self.with_candidates(mode.change.neurons, survey)
        penalties = penalties_of(*place, neurons, survey.some_slopes, TIKHONOV / mode.amplification)
        return StageProjection(CellRows(*place, None, self._more), network, neurons, penalties)

    def _factorise(self, projection: StageProjection, mode: _Mode) -> float:
        """Factorise with a mode as the source, and return the share of that source which the span
        leaves unsolved.

        It is 0 where a source has to be compatible with other data, as in a system, and so nothing
        follows from it.
        """
        equation = self._view.problem.require_equation()
        blocks = projection.rows.blocks
        source = [0 * block.right for block in blocks]
        if not (equation.is_system or equation.integrals or self._sample.is_centred):
            source[0] = mode.change(self._view.sites(blocks[0].points.unit))[0]
        share = projection.factorise_for(source)
        self.work += projection.work
        return share

    def _softest_in(self, projection: StageProjection) -> _Mode:
        """Return the softest mode in the span of a factorised projection, by inverse iteration."""
        sample = self._sample
        sizes = self._stage.sizes
        change = projection.noise(self._random)
        for _ in range(INVERSE_ITERATIONS):
            values = sample(change)
            if sample.is_centred:
                values = values - sample.mean(values)[:, None]
            products = sample.sites.sums(
                change.neurons, sample.weights * values / sizes[:, None] ** 2
            )
            change = projection.normal_solution(products)
            size = math.hypot(*(sample.norm(sample(change)) / sizes))
            change = change * (1 / max(size, 1e-300))
        return _Mode(change, 1 / max(projection.residual_of(change), 1e-300))
