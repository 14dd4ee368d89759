"""An index of boxes, which finds those that meet other boxes."""

import numpy as np

FEW = 16  # So few boxes are quicker to try one by one.


class BoxIndex:
    """Boxes with the corners `lower` and `upper`, as arrays (boxes, dim)."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower = lower
        self._upper = upper
        self._tree = None
        if len(lower) > FEW:
            import shapely  # A problem of few boxes and balls needs no Shapely.

            self._tree = shapely.STRtree(_shadows(lower, upper))

    def pairs(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each pair that meets the number of the other box, and that of its own one."""
        if self._tree is None:
            meets = (lower[:, None] <= self._upper) & (self._lower <= upper[:, None])
            other, own = np.nonzero(meets.all(2))
            return other, own
        other, own = self._tree.query(_shadows(lower, upper))
        meets = ((lower[other] <= self._upper[own]) & (self._lower[own] <= upper[other])).all(1)
        return other[meets], own[meets]


def _shadows(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return geometries that span the boxes in the plane of the first two axes."""
    import shapely

    ends = np.zeros((len(lower), 2, 2))
    ends[:, 0, : lower.shape[1]] = lower[:, :2]
    ends[:, 1, : lower.shape[1]] = upper[:, :2]
    return shapely.linestrings(ends)
