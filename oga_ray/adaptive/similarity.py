"""Candidates in the similarity variable x/√t, for equations that diffuse.

Where a start contradicts the boundary, or the data jump, a layer spreads that looks alike at all times. Other neurons
would have to build it anew for each decade of time.
"""

import numpy as np

from oga_ray.adaptive.tuning import T
from oga_ray.adaptive.window import Window
from oga_ray.derivatives import LAPLACIAN, Derivative
from oga_ray.geometry.ball import Ball
from oga_ray.inspection.features import SAME_PLACE
from oga_ray.kernels.local.neurons import Neurons

REACH = T("reach", 6.0)  # Of a layer, in diffusion lengths.
BUMPS = T("bumps", 0.35)  # The share of the candidates at an edge or a corner that decay like the heat kernel.


def candidates(
    window: Window, points: np.ndarray, slopes: dict[Derivative, np.ndarray], random: np.random.Generator
) -> Neurons:
    """One for each of the points that a layer reaches. `slopes` are the equation's there."""
    problem, (count, dim) = window.problem, points.shape
    space, sides, in_time = problem.domain.space, np.array(problem.box.sides), Derivative((dim - 1,))
    if space == dim or in_time not in slopes or not _is_first_order_in_time(window):
        return Neurons.blank(0, dim)

    def rates(order: int) -> np.ndarray:
        """Of diffusion or convection along each axis of the unit box."""
        shared = slopes.get(LAPLACIAN, 0.0) if order == 2 else 0.0
        own = np.array([(shared + slopes.get(Derivative((axis,) * order), 0.0)) / slopes[in_time] for axis in range(space)])
        return np.nan_to_num(own.T * sides[-1] / sides[:-1] ** order, posinf=0.0, neginf=0.0)

    onset = max((each for each in problem.features.jumps[-1] if each < window.start + SAME_PLACE), default=0.0)
    neurons, root = Neurons.blank(count, dim), np.sqrt(np.maximum(-rates(2), 0.0))
    onset = min(onset, window.start)
    velocity, age = rates(1) * (random.random((count, 1)) < 0.5), (points[:, -1:] - onset).clip(1e-100)
    origins = points[:, :-1] - velocity * age
    anchors = np.column_stack([_nearest(_planes(window, axis), origins[:, axis]) for axis in range(space)])
    distances = np.nan_to_num((origins - anchors) / (root * np.sqrt(age)), nan=np.inf, posinf=np.inf, neginf=np.inf)
    reach = REACH * np.where(random.random((count, 1)) < T("edge", 0.3), 0.0, 1.0)
    nearest = np.abs(distances).min(1, keepdims=True)
    is_across = (np.abs(distances) < REACH) & (np.abs(distances) <= np.maximum(reach, nearest))
    steepness = np.where(is_across, 2 ** (T("s0", 0.0) + T("s1", 0.6) * random.standard_normal((count, space))) / root, 0.0)
    is_bump = (is_across.sum(1) > 1) & (random.random(count) < BUMPS)
    is_bump |= random.random(count) < T("b1", 0.1)
    signs = np.where(random.random((count, space)) < T("flip", 0.15), 1, -1) * np.sign(distances)
    neurons.centre[:] = np.c_[np.where(is_across, anchors, points[:, :-1]), np.full(count, onset)]
    neurons.weights[~is_bump, :-1] = (signs * steepness)[~is_bump]
    neurons.weights[:, -1] = -(neurons.weights[:, :-1] * velocity).sum(1)
    neurons.curvature[is_bump, :-1] = -np.square(steepness[is_bump]) / 4
    neurons.similarity[:] = np.where(is_bump, 1.0, 0.5)
    neurons.bias[:] = T("b0", 0.5) + T("bs", 1.5) * random.standard_normal(count)
    is_reached = is_across.any(1)
    for ball in (shape for shape in problem.domain.shapes if isinstance(shape, Ball) and shape.dim > 1):
        is_reached |= _around(ball, neurons, window, points, (root * sides[:-1]).mean(1), random)
    if window.materials.count > 1:
        neurons.subdomain[:] = window.materials.at(points)
    return neurons[is_reached]


def _is_first_order_in_time(window: Window) -> bool:
    """Whether no operator has a higher or a mixed derivative in time, which the kernels lack for these neurons."""
    equation, time = window.problem.equation, window.problem.box.dim - 1
    if equation is None:
        return False
    operators = [equation.operator, *(each for own in equation.operators.values() for each in own)]
    return all(term.order == 1 for operator in operators for term in operator.terms if time in term.axes)


def _planes(window: Window, axis: int) -> np.ndarray:
    """From which a layer may spread: the faces, and the jumps and kinks of the data."""
    features, faces = window.problem.features, () if isinstance(window.problem.domain.outer, Ball) else (0.0, 1.0)
    return np.array([*faces, *features.jumps[axis], *features.edges[axis], np.inf])


def _nearest(planes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return planes[np.abs(positions[:, None] - planes).argmin(1)]


def _around(
    ball: Ball, neurons: Neurons, window: Window, points: np.ndarray, root: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Make the neurons of the points that a sphere's layer reaches concentric with it. Returns which those are.

    `root` is that of the diffusion, in the user's lengths and over the whole span of time.
    """
    box = window.problem.box
    lower, sides = np.array(box.lower[:-1]), np.array(box.sides[:-1])
    offsets = lower + points[:, :-1] * sides - ball.centre
    radii, length = np.linalg.norm(offsets, axis=1), root * np.sqrt(points[:, -1] - neurons.centre[:, -1])
    which = (np.abs(radii - ball.radius) < REACH * length) & (radii > 0)
    # (r² - radius²) / (r + radius) is the distance from the sphere. It is expanded about a point on that.
    factor = -np.sign(radii - ball.radius) * 2 ** (0.6 * random.standard_normal(len(radii))) / (radii + ball.radius) / root
    normals, none = ball.radius * offsets / radii[:, None], np.zeros(len(radii))
    neurons.centre[which, :-1] = ((ball.centre + normals - lower) / sides)[which]
    neurons.weights[which] = np.c_[2 * factor[:, None] * normals * sides, none][which]
    neurons.curvature[which] = np.c_[factor[:, None] * sides**2, none][which]
    neurons.similarity[which] = 0.5
    # From afar, a hole is a point source.
    is_far = which & (length > T("far", 0.5) * ball.radius) & (radii > ball.radius) & (random.random(len(radii)) < T("pt", 0.5))
    neurons.centre[is_far, :-1], neurons.weights[is_far] = (ball.centre - lower) / sides, 0.0
    neurons.curvature[is_far] = np.c_[-np.square(np.outer(factor * (radii + ball.radius), sides)) / 4, none][is_far]
    neurons.similarity[is_far] = 1.0
    return which
