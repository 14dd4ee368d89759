"""A neuron's direction as angles, and its range on the unit box."""

import numpy as np


def on_sphere(angles: np.ndarray) -> np.ndarray:
    """Map angles (n, dim - 1) to unit vectors (n, dim), as hyperspherical coordinates do."""
    vectors = np.ones((len(angles), angles.shape[1] + 1))
    np.cumprod(np.sin(angles), axis=1, out=vectors[:, 1:])
    vectors[:, :-1] *= np.cos(angles)
    return vectors


def angles_of(vectors: np.ndarray) -> np.ndarray:
    """Return the angles that `on_sphere` maps to these directions.

    The vectors may have any length.
    """
    tails = np.sqrt(np.cumsum(vectors[:, ::-1] ** 2, axis=1))[:, -2::-1]  # |v[j:]|
    tails = np.concatenate([tails[:, 1:], vectors[:, -1:]], axis=1)
    return np.arctan2(tails, vectors[:, :-1])


def extent(neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of w·x + b on the unit box."""
    centre = neurons[:, -1].copy()
    radius = np.zeros(len(neurons))
    for weights in 0.5 * neurons[:, :-1].T:
        centre += weights
        radius += np.abs(weights)
    return centre - radius, centre + radius
