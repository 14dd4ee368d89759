"""Selection by gain, as a Cholesky factorisation whose pivots the caller chooses."""

import numpy as np


class Pivoting:
    """Orthogonalises some vectors against one pivot after another, through their Gram matrix.

    `squares` has the squared length of what is left of each vector. `products` has the products of
    that with one or several residuals, in a row for each vector. Taking a vector lowers the squared
    residuals by its squared products over its squared length. That is its gain.
    """

    def __init__(
        self, gram: np.ndarray, squares: np.ndarray, products: np.ndarray, most: int
    ) -> None:
        """Prepare for at `most` so many pivots. `squares` is the diagonal of the Gram matrix."""
        self.squares = squares.copy()
        self.products = products.copy()
        self.pivots: list[int] = []
        self._gram = gram
        self._columns = np.zeros((most, len(gram)))

    def gains(self, least: np.ndarray | float) -> np.ndarray:
        """Return each vector's gain. It is NaN where no more than `least` of its square is left."""
        squares = np.where(self.squares > least, self.squares, np.nan)
        return np.vecdot(self.products, self.products) / squares

    def take(self, pivot: int) -> None:
        """Take a vector, and remove its direction from the other vectors and from the residuals."""
        step = len(self.pivots)
        earlier = self._columns[:step]
        known = earlier[:, pivot].copy() @ earlier
        column = np.subtract(self._gram[pivot], known, out=self._columns[step])
        length = np.sqrt(self.squares[pivot])
        column /= length
        self.products -= np.outer(column, self.products[pivot] / length)
        self.squares -= column * column
        self.squares[pivot] = 0
        self.pivots.append(pivot)
