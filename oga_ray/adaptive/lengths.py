"""The length of a window. As a step size goes by the error, this goes by the neurons that the window needs."""

import math
from dataclasses import dataclass

from oga_ray.adaptive.growth import MOST_NEURONS
from oga_ray.adaptive.similarity import has_layer
from oga_ray.adaptive.stage import Stage

SIZES = (70, 200, 400, 600)  # The neurons that a window of one unknown should need, by the axes of space.
POLISHED = 0.25  # Of that size, if they are polished.
HASTY, PATIENT = (0.5, 1.5), (1.5, 2.5)  # In that size: from where a window may be given up, and where it should do.
HOPELESS = 3.0  # The error over the allowed one that is expected to be left there.
FAR = 10.0  # Likewise, in the first stages.
STRETCHES = (2.0, 1.5, 1.1, 0.8)  # For the next window, by the stages that this one took.
CAUTIOUS = (1.1, 0.75, 0.6, 0.5)  # Likewise, if it was too large. The work goes with the cube of the neurons.
MOST_STAGES = 20  # Of one window.
# After so many stages, a network with this relative residual is missing the solution: without the polish, and with it.
MISSING = (6, 0.25), (3, 0.1)
RETRIES = 3  # Of one window for that reason, at most.
GROWTH = 1.25  # Of a network in one stage.


@dataclass
class LengthControl:
    size: int  # It grows if shorter windows do no better.
    is_linear: bool
    may_polish: bool
    is_polished: bool  # From the first window on whose stages miss the solution.
    missed: float = math.inf  # The error over the allowed one, for which the present window was last shortened.
    retries: int = 0  # Of the present window, because its first stages missed the solution.

    def _size_for(self, stage: Stage) -> float:
        """Only a small network can be polished, and it then does what a large one does. That fails for a layer."""
        return self.size * (POLISHED if self.is_polished and not has_layer(stage.network.neurons) else 1)

    def shortening(self, stages: list[Stage], shortfall: float, is_first: bool, is_at_break: bool) -> float | None:
        """The factor for the length of a window whose error is `shortfall` times too large. None to let it go on."""
        stage, size = stages[-1], len(stages[-1].network)
        is_lost = len(stages) > 1 and not (stage.is_settled or stages[-2].is_settled)
        if is_lost and not is_first and stage.fitted > 0.3 * stages[-2].fitted:
            return 1 / 2
        if len(stages) < 3:
            # A large inherited network would cost much to grow, and its error shows at once that this will not do.
            is_far = not is_first and not is_at_break and stage.is_settled and FAR < shortfall < math.inf
            if is_far and size > self._size_for(stage) and self.missed == math.inf:
                self.missed = shortfall
                return 1 / 2
            return None
        # A linear equation has no wrong branch to settle on, and a layer is no easier in a shorter window.
        is_layer = is_at_break and has_layer(stage.network.neurons)
        after, relative = MISSING[self.is_polished]
        is_missing = len(stages) >= after and stage.relative > relative and not is_layer
        if is_missing and self.may_polish and self.retries < RETRIES:
            # Least squares damps a narrow feature that travels far, and more neurons only perfect the damping.
            self.is_polished, self.retries = True, self.retries + 1
            return 1 / 8
        aim = self._size_for(stage)
        smallest, largest = (aim * each for each in (PATIENT if is_layer or self.is_linear else HASTY))
        pace = min(1.0, math.sqrt(stage.fitted / max(stages[-3].fitted, 1e-300)))
        left = shortfall * pace ** max(0.0, math.log(largest / size, GROWTH))
        is_stalled = len(stages) >= MOST_STAGES or (is_lost and pace > 0.85 and len(stages) > 5)
        is_large = size >= min(largest + aim, MOST_NEURONS - 200)
        if not (is_stalled or is_large or (size > smallest and left > HOPELESS)):
            return None
        if left > self.missed / 1.5 and self.size < MOST_NEURONS and not is_stalled:
            self.size, self.missed = int(1.4 * self.size), math.inf
            return None
        # After a jump in the data the solution is self-similar, and only a far shorter window does better.
        power, self.missed = 1.0 if is_at_break and pace > 0.6 else 0.3, left
        return min(max(left**-power, 1 / 64), 1 / 2) if 0 < left < math.inf else 1 / 4

    def stretching(self, stages: list[Stage], is_young: bool) -> float:
        """The factor for the next window, after one has closed. `is_young`: it began soon after a jump in the data."""
        room, was_shortened = self._size_for(stages[-1]) / len(stages[-1].network), self.missed < math.inf
        self.missed, self.retries = math.inf, 0
        ease = min(len(stages), len(STRETCHES)) - 1
        by_ease = STRETCHES[ease] if room >= 1 else min(CAUTIOUS[ease], 1.0 if was_shortened else math.inf)
        factor = max(min(room**2, 4.0), by_ease)
        return max(factor, 2.0) if is_young and (factor > 0.8 or STRETCHES[ease] > 1) else factor
