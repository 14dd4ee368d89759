"""The admissible range of u: the interval around the data in which a nonlinear term has no pole and
is defined.

The term is tried on constants that grow geometrically away from the data. On the way, constant sub-
and supersolutions, or barriers, show where a solution must lie.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.statement.reaction import values_and_slopes

RUNGS = 300  # The constants on each side of the data. Over 18 decades they are 15% apart.
# The number of probes at which the constants are tried. A reaction's poles seldom move with x.
SEARCHED_POINTS = 16
OVERFLOW = 1e100  # An infinity after such a value is no singularity.
# The margin to the end of √u. A solution may touch that end, and then this share of it is its
# error.
EDGE_MARGIN = 1e-6
# The margin to a pole. No solution comes close to one, and the slope there would stall the
# iteration.
POLE_MARGIN = 1e-2


@dataclass(frozen=True)
class RangeEnd:
    """What the search finds above the data, or below them."""

    cut: float  # From here on the reaction is continued. Infinite if there is no need.
    # No solution that starts within the data passes this constant. Infinite if none is known.
    barrier: float
    # A nearer cut, beyond the barrier, from which the reaction would drive u away for good.
    turn: float

    def end(self, other: "RangeEnd") -> float:
        """Return this end of the range.

        A cut at the barrier rules out sign changes, so the `other` side needs one too.
        """
        return self.turn if self.turn != self.barrier or math.isfinite(other.barrier) else self.cut


class RangeSearch:
    """Tries a reaction at some points `x`, for constant u."""

    def __init__(
        self, field: Field, x: Tensor, source: Tensor, data: tuple[float, float], scale: float
    ) -> None:
        """Try the `field` on a ladder of constants around the `data`.

        Those are the least and the greatest value that the boundary conditions and the guess give
        to u.
        """
        self._field = field
        self._x = x
        self._source = source
        self._data = data
        self.scale = scale  # The likely size of u.
        steps = self.scale * torch.logspace(-9, 9, RUNGS, dtype=torch.float64, device="cpu")
        steps = torch.cat([-steps, steps.new_zeros(1), steps])
        self._ladder = torch.cat(
            [steps + centre for centre in {0.0, *data, sum(data) / 2}]
        ).unique()
        self._values, self._slopes = self._at(self._ladder)

    def _at(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the reaction and its slope at all points, with a row for each u."""
        values, slopes = values_and_slopes(
            self._field, self._x.repeat(len(u), 1), u.repeat_interleave(len(self._x))
        )
        return values.reshape(len(u), -1), slopes.reshape(len(u), -1)

    def start(self, bounds: tuple[float, float]) -> float | None:
        """Return the middle of the data if the reaction is defined there, or else a value of their
        size where it is.
        """
        ladder = self._ladder
        middle = sum(self._data) / 2
        is_usable = (
            (self._values + self._slopes).isfinite().all(1)
            & (bounds[0] <= ladder)
            & (ladder <= bounds[1])
        )
        if not is_usable.any():
            return None
        target = middle if is_usable[ladder == middle].item() else middle + self.scale
        return float(ladder[is_usable][(ladder[is_usable] - target).abs().argmin()])

    def side(self, start: float, sign: int, bound: float, is_sealed: bool) -> RangeEnd:
        """Search upwards or downwards from `start`, by the `sign`.

        If it `is_sealed`, no given flux drives u that way.
        """
        index = (sign * (self._ladder - start) >= 0).nonzero()[:, 0]
        if not (sign > 0):
            index = index.flip(0)
        u = self._ladder[index]
        values = self._values[index]
        slopes = self._slopes[index]
        end, cut = self._first_obstacle(u, values, sign)
        has_bound = math.isfinite(bound) and sign * (end - bound) > 0
        reached = sign * (end - u) > 0
        u = u[reached]
        values = values[reached]
        slopes = slopes[reached]

        # The maximum principle: a constant at which the reaction outweighs the source everywhere is
        # a barrier.
        holds = (sign * (values - self._source) >= 0).all(1)
        barriers = (holds & (sign * (u - self._data[sign > 0]) >= 0)).nonzero()[:, 0]
        if has_bound:
            cut = bound
        if not (is_sealed and len(barriers)):
            return RangeEnd(cut, sign * math.inf, cut)
        first = int(barriers[0])
        falls = (slopes[first:] < 0).any(1).nonzero()[:, 0]
        runs_away = (
            math.isinf(end) and (sign * (values[-RUNGS // 4 :] - self._source) < 0).any(1).all()
        )
        if runs_away and len(falls) and not has_bound:
            turn = float(u[first + max(int(falls[0]) - 1, 0)])
        else:
            turn = cut
        return RangeEnd(cut, float(u[first]), turn)

    def _first_obstacle(self, u: Tensor, values: Tensor, sign: int) -> tuple[float, float]:
        """Return where the reaction has a pole or ceases to be defined, and a safe distance before
        that.
        """
        sizes = values.abs().amax(1)
        broken = (~sizes.isfinite()).nonzero()[:, 0]
        count = int(broken[0]) if len(broken) else len(u)
        end = sign * math.inf
        margin = EDGE_MARGIN
        if count < len(u) and sizes[count - 1] < OVERFLOW:
            end, is_pole = self._edge(float(u[count - 1]), float(u[count]))
            margin = POLE_MARGIN if is_pole else EDGE_MARGIN
        inner = sizes[:count]
        summits = (
            (inner[1:-1] > inner[:-2]) & (inner[1:-1] >= inner[2:]) & (inner[1:-1] > 0)
        ).nonzero()[:, 0] + 1
        for summit in summits[:6].tolist():  # A periodic reaction has no end of them.
            pole = self._pole(float(u[summit - 1]), float(u[summit + 1]))
            if pole is not None:
                end = pole
                margin = POLE_MARGIN
                break
        if math.isinf(end):
            return end, end
        if (
            margin == POLE_MARGIN
            and sign * (self._data[sign > 0] - end) > -EDGE_MARGIN * self.scale
        ):
            # The data themselves reach the pole, as u = 0 does with 1 / √u.
            margin = POLE_MARGIN / 10
        is_behind_zero = sign * end > 0 >= sign * u[0]
        if margin == POLE_MARGIN and is_behind_zero and not self._at(u.new_zeros(1))[0].any():
            return end, end / 2  # Like u / (u + K), an operator that ends at u = 0.
        return end, end + margin * (float(u[0]) - end)

    def _edge(self, inside: float, outside: float) -> tuple[float, bool]:
        """Return the last finite value's place, and whether the reaction grows like a power towards
        it.
        """
        sizes = []
        for _ in range(6):
            u = torch.linspace(inside, outside, 33, dtype=torch.float64, device="cpu")
            values = self._at(u)[0].abs().amax(1)
            last = max(0, min(31, int(values.isfinite().cumprod(0).sum()) - 1))
            inside = float(u[last])
            outside = float(u[last + 1])
            sizes.append(float(values[last]))
        return inside, sizes[-1] > 1e3 * sizes[0]

    def _pole(self, start: float, end: float) -> float | None:
        """Return the place of a pole in this interval, if any.

        Zoomed in on, a maximum stops growing, and a pole does not.
        """
        heights = []
        for _ in range(4):
            u = torch.linspace(start, end, 33, dtype=torch.float64, device="cpu")
            sizes = self._at(u)[0].abs().nan_to_num(math.inf, math.inf).amax(1)
            top = int(sizes.argmax())
            start = float(u[max(top - 1, 0)])
            end = float(u[min(top + 1, 32)])
            heights.append(float(sizes.median()))
            if len(heights) > 1 and not heights[-1] > 2 * heights[-2]:
                return None
        return float(u[top])
