"""One pass over the span of time, window after window, each from the values at the end of the last."""

import math
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive import polish
from oga_ray.adaptive.cutoff import Cutoff
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.growth import MOST_NEURONS, Growth
from oga_ray.adaptive.inheritance import growth_on
from oga_ray.adaptive.invasion import cutoff_after
from oga_ray.adaptive.lengths import MOST_STAGES, SIZES, LengthControl
from oga_ray.adaptive.projection import NotFinite
from oga_ray.adaptive.rates import Rates
from oga_ray.adaptive.solution import Piece, Solution
from oga_ray.adaptive.stage import Stage
from oga_ray.adaptive.window import Window
from oga_ray.inspection.features import SAME_PLACE
from oga_ray.inspection.problem import Inspected

E_FOLDINGS = 4.0  # Of a disturbance in one window. With more, least squares would give up the initial values.
LOCAL_SHARE = 0.6  # Of the tolerance, for each of several windows.
BRIEF = 0.45  # An error that lasts for a short share of the span may be larger, by that share to minus this power.
LOOSEST = 0.01  # Of the variation: however large the inherited error, it excuses no more.
LIFETIME = 10  # Of an error, in its times of decay.
SHORTEST = 1e-10  # Of the span.
ROUNDING = 1e-13  # Of u.


class March:
    """Each window may add an error of `tolerance` times the variation of u, which is `expected` to be no smaller.

    All windows together have at `most` so many neurons. `first` is the first window of a coarser march.
    `donor` is that of a march with other values for the unknown `parameters`, and lends its length and its neurons.
    """

    growth: Growth

    def __init__(
        self,
        problem: Inspected,
        tolerance: float,
        expected: np.ndarray | float,
        most: int,
        random: np.random.Generator,
        first: Growth | None = None,
        donor: Growth | None = None,
        parameters: np.ndarray | None = None,
    ) -> None:
        self.problem, self.tolerance, self._expected, self._most, self._random = (
            problem,
            tolerance,
            expected,
            most,
            random,
        )
        self.solution, self.work = Solution(()), 0.0
        self.is_stuck = False  # No window, however short, has a solution.
        self.is_capped = False  # The neurons have run out, so the last window has all the time that was left.
        size = min(int(SIZES[problem.domain.space] * math.sqrt(len(problem.names))), MOST_NEURONS // 2)
        is_polished = any(each and each.window.is_polished for each in (first, donor))
        self._control = LengthControl(size, problem.traits.linear, polish.is_of_use(problem), is_polished)
        self._breaks = [0.0, *problem.features.jumps[-1]]  # The times at which the data jump.
        self._carried: Expansion | None = None  # A function that is like the error at the end of the last piece.
        self._inherited: np.ndarray | float = 0.0  # The norm of the part of it that came from earlier pieces.
        self._cutoff: Cutoff | None = None  # For the values at the end of the last piece.
        self._enough = 0.0  # A fitted residual that meets the tolerance.
        self.first = first  # The first window. It inherits no error, so a tighter march can go on with it.
        self.parameters = np.zeros(0) if parameters is None else parameters
        self.sensitivities: list[list[Expansion]] = []  # For each piece, its derivative by each of those.
        if first:
            self.growth = first
        else:
            self._open(1.3 * donor.window.length if donor else 1.0, donor, is_retry=bool(donor))

    def step(self, device: torch.device) -> None:
        """Add a stage to the present window, and then perhaps close or shorten that."""
        growth, length, room = self.growth, self.growth.window.length, self._most - len(self.solution)
        growth.overall = np.maximum(self._expected, self.solution.variation) + 0 * growth.sizes
        try:
            stage = growth.step(device, room, self._enough)
        except NotFinite:
            return self._shorten(1 / 4)
        finally:
            self.work, growth.work = self.work + growth.work, 0.0
        rates = Rates.of(growth)
        shortfall = self._shortfall(stage, rates)
        if stage.is_settled and 0 < shortfall < math.inf:
            self._enough = stage.fitted / shortfall / 2
        if not rates.growth:
            seen = np.where(stage.error.inside < stage.variation / 2, stage.variation * math.sqrt(length) / 1.5, 0.0)
            self._expected = np.maximum(self._expected, seen)
        is_done = shortfall <= 1 and stage.is_settled
        is_full = len(stage.network) >= room * (1 if growth.window.end == 1 else 0.5) - 12
        if self.is_capped or (is_full and not (is_done and growth.window.end == 1)):
            self._spend_the_rest(stage, device, is_full or is_done)
        elif rates.growth * length > 1.5 * E_FOLDINGS:
            self._shorten(max(E_FOLDINGS / rates.growth / length, 1 / 16))
        elif is_done:
            self._close(stage, device)
            if (end := self.solution.end) < 1:
                self._cutoff = None if len(self.parameters) else cutoff_after(growth, rates.growth)
                if self._cutoff:  # The error is then found by comparing marches.
                    self._carried, self._inherited = None, 0.0
                age = end - max(each for each in self._breaks if each < end)
                longer = length * self._control.stretching(growth.stages, length > 0.4 * age)
                self._open(min(longer, E_FOLDINGS / max(rates.growth, 1e-300)), growth)
        else:
            place = not self.solution.pieces, self._is_at_break(self.solution.end)
            if factor := self._control.shortening(growth.stages, shortfall, *place):
                self._shorten(factor)
        return None

    def _shortfall(self, stage: Stage, rates: Rates) -> float:
        """The error over the allowed one. An error that lasts for a short time may be larger.

        So may one that is lost beside the inherited error, where the equation has amplified that.
        """
        window = self.growth.window
        overall = np.maximum(
            self._expected, Solution((*self.solution.pieces, Piece(window, stage, stage.error.inside))).variation
        )
        unnoticed = np.fmin(math.sqrt(window.length) * self._inherited, LOOSEST * overall)  # Errors add in quadrature.

        def allowed(lifetime: float) -> np.ndarray:
            scale = np.maximum(stage.scale, overall * max(1.0, LOCAL_SHARE * lifetime**-BRIEF))
            return np.maximum(self.tolerance * scale, ROUNDING * np.abs(stage.mean) + unnoticed).clip(1e-300)

        lasting = allowed(max(window.length, LIFETIME / max(rates.damping, 1)))
        handed_on = (stage.error.last / lasting).max() if window.end < 1 else 0.0
        inside = (stage.error.inside / allowed(window.length)).max() * (LOCAL_SHARE if window.length == 1 else 1.0)
        return float(max(inside, handed_on)) if inside + handed_on >= 0 else math.inf

    def _spend_the_rest(self, stage: Stage, device: torch.device, is_finished: bool) -> None:
        self.is_capped = True
        if self.growth.window.end < 1:
            self._open(1.0, self.growth)
        elif (is_finished and len(self.growth.stages) > 1) or len(self.growth.stages) >= MOST_STAGES:
            self._close(stage, device)

    def _close(self, stage: Stage, device: torch.device) -> None:
        """Keep the window. The error that it has inherited goes through it by the linearised equation."""
        growth, error, carried = self.growth, stage.error.inside, stage.error.shape
        changes: list[Expansion | None] = (
            [*self.sensitivities[-1]] if self.sensitivities else [None] * len(self.parameters)
        )
        changes += [self._carried] * bool(self._carried and carried)
        responses = growth.responses(changes, self.parameters, device) if changes else []
        self.sensitivities.append(responses[: len(self.parameters)])
        self.work, growth.work = self.work + growth.work, 0.0
        if self._carried and carried:
            inherited, (inside, last) = responses[-1], growth.samples()
            assert last is not None
            error = np.hypot(error, inside.norm(inside(inherited)))
            overlap = (last.mean(last(inherited) * last(carried)) / stage.sizes**2).sum()
            carried = inherited + carried * math.copysign(1, overlap)
            self._inherited = last.norm(last(inherited))
        self._carried = carried
        self.first = self.first if self.solution.pieces else growth
        kept = replace(stage, error=replace(stage.error, shape=None))
        self.solution = Solution((*self.solution.pieces, Piece(growth.window, kept, error)))

    def _is_at_break(self, time: float) -> bool:
        return any(abs(time - each) < SAME_PLACE for each in self._breaks)

    def _shorten(self, factor: float) -> None:
        # The neurons of a far longer window cannot hold a thin layer.
        is_fresh = factor < 0.2 and self._is_at_break(self.solution.end) and math.isfinite(self.problem.scales.settling)
        self._open(factor * self.growth.window.length, None if is_fresh else self.growth, is_retry=True)

    def _open(self, length: float, donor: Growth | None, is_retry: bool = False) -> None:
        """Begin a window of about this length, which ends at the next jump in the data at the latest."""
        start, last = self.solution.end, self.solution.pieces[-1].stage if self.solution.pieces else None
        if length < SHORTEST:
            self.is_stuck = True
            return
        limit = 1.0 if self.is_capped else next((each for each in self._breaks if each > start + SAME_PLACE), 1.0)
        end = limit if length > 0.8 * (limit - start) else start + min(length, (limit - start) / 2)
        window = Window(
            self.problem, start, end, last.network if last else None, self._cutoff, self._control.is_polished
        )
        size = min(
            int(0.6 * self._control.size) if is_retry else MOST_NEURONS, max(1, (self._most - len(self.solution)) // 2)
        )
        has_layer = self._is_at_break(start) and window.length < 1
        self.growth = growth_on(window, donor, size, last, has_layer, self._random)
