"""Candidates in the similarity variable x/√t, for equations that diffuse.

Where a start contradicts the boundary, or the data jump, a layer spreads that looks alike at all
times. Other neurons would have to build it anew for each decade of time.
"""

import numpy as np

from oga_ray.adaptive.rows.resolution import Slopes
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import ONSET, Neurons
from oga_ray.problem.derivatives import Derivative, second_along
from oga_ray.problem.geometry.shape import Sphere

REACH = 6.0  # The reach of a layer, in diffusion lengths.
OCTAVES = 0.6  # The spread of the candidates' widths around the diffusion length.
# The share of the candidates near an edge or a corner that spread from the nearest plane alone.
ONE_PLANE = 0.3
# The share of the candidates that decay like the heat kernel: from one plane, and from several.
BUMPS = (0.1, 0.4)
RISING = 0.15  # The share of the axes along which a front rises away from its plane.
LAYER = 0.1  # The share of a network's neurons with similarity that shows a spreading layer.


def has_layer(network: Neurons) -> bool:
    """Return whether the greedy choice has found a spreading layer, which has all
    scales of time.
    """
    return bool((network.similarity > 0).mean() > LAYER)


def candidates(
    view: ProblemView,
    points: np.ndarray,
    unknowns: np.ndarray,
    slopes: Slopes,
    random: np.random.Generator,
) -> Neurons:
    """Draw a candidate for each of the points that a layer reaches.

    The equation has these `slopes` there.
    """
    problem = view.problem
    count, dim = points.shape
    if not view.is_first_order_in_time:
        return Neurons.blank(0, dim)
    neurons = Neurons.blank(count, dim)
    root = np.sqrt(np.maximum(-rates(view, slopes, 2), 0.0))
    neurons.unknown[:] = unknowns
    neurons.bias[:] = 0.5 + 1.5 * random.standard_normal(count)
    velocity = rates(view, slopes, 1) * (random.random((count, 1)) < 0.5)
    is_reached = _from_planes(neurons, view, points, root, velocity, random)
    if problem.domain.space > 1:
        for sphere in problem.domain.spheres:
            in_lengths = (root * problem.box.sides[:-1]).mean(1)
            is_reached |= _from_sphere(neurons, view, points, in_lengths, sphere, random)
    if view.materials.count > 1:
        neurons.subdomain[:] = view.materials.at(points)
    return neurons[is_reached]


def rates(view: ProblemView, slopes: Slopes, order: int) -> np.ndarray:
    """Return the factors of the first or second derivatives in space, over the factor of u_t.

    They are in the unit box, with a column for each axis.
    """
    sides = np.array(view.problem.box.sides)
    space = view.problem.domain.space
    if order == 2:
        factors = [second_along(slopes, axis) for axis in range(space)]
    else:
        factors = [slopes.get(Derivative((axis,)), 0.0) for axis in range(space)]
    in_time = slopes[Derivative((space,))]
    own = np.array([factor / in_time for factor in factors])
    return np.nan_to_num(own.T * sides[-1] / sides[:-1] ** order, posinf=0.0, neginf=0.0)


def _from_planes(
    neurons: Neurons,
    view: ProblemView,
    points: np.ndarray,
    root: np.ndarray,
    velocity: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Let the neurons spread from the nearest faces and jumps.

    Return which points those layers reach.

    `root` is the square root of the diffusion along each axis. Both it and the `velocity` are in
    the unit box.
    """
    features = view.problem.features
    count = len(points)
    faces = (0.0, 1.0) if view.problem.domain.outer.planes else ()
    age = (points[:, -1:] - neurons.centre[:, -1:]).clip(ONSET)
    origins = points[:, :-1] - velocity * age
    anchors = np.empty(root.shape)
    for axis, own in enumerate(origins.T):
        planes = np.array([*faces, *features.jumps[axis], *features.edges[axis], np.inf])
        anchors[:, axis] = planes[np.abs(own[:, None] - planes).argmin(1)]
    distances = np.nan_to_num(np.abs(origins - anchors) / (root * np.sqrt(age)), nan=np.inf)
    is_across = (distances < REACH) & (
        (random.random((count, 1)) > ONE_PLANE) | (distances == distances.min(1, keepdims=True))
    )
    steepness = np.where(is_across, 2 ** (OCTAVES * random.standard_normal(root.shape)) / root, 0.0)
    is_bump = random.random(count) < np.where(is_across.sum(1) > 1, BUMPS[1], BUMPS[0])
    signs = np.where(random.random(root.shape) < RISING, 1, -1) * np.sign(origins - anchors)
    neurons.centre[:, :-1] = np.where(is_across, anchors, points[:, :-1])
    neurons.weights[~is_bump, :-1] = (signs * steepness)[~is_bump]
    neurons.weights[:, -1] = -(neurons.weights[:, :-1] * velocity).sum(1)
    neurons.curvature[is_bump, :-1] = -np.square(steepness[is_bump]) / 4
    neurons.similarity[:] = np.where(is_bump, 1.0, 0.5)
    return is_across.any(1)


def _from_sphere(
    neurons: Neurons,
    view: ProblemView,
    points: np.ndarray,
    root: np.ndarray,
    ball: Sphere,
    random: np.random.Generator,
) -> np.ndarray:
    """Make neurons concentric with a sphere where its layer reaches their points, and return which.

    `root` is the square root of the diffusion, in the user's lengths and over the whole span of
    time.
    """
    box = view.problem.box
    none = np.zeros(len(points))
    lower = np.array(box.lower[:-1])
    sides = np.array(box.sides[:-1])
    offsets = lower + points[:, :-1] * sides - ball.centre
    radii = np.linalg.norm(offsets, axis=1)
    length = root * np.sqrt(points[:, -1] - neurons.centre[:, -1])
    is_reached = (np.abs(radii - ball.radius) < REACH * length) & (radii > 0)
    steepness = 2 ** (OCTAVES * random.standard_normal(len(points))) / root
    # (r² - radius²) / (r + radius) is the distance from the sphere. It is expanded about a point on
    # that.
    factor = (np.sign(ball.radius - radii) * steepness / (radii + ball.radius))[:, None]
    # Curvature adds a term of the order √t to the layer. A front that drifts has one.
    drift = random.standard_normal(len(points)) * root / np.maximum(ball.radius, length)
    normals = ball.radius * offsets / radii[:, None]
    neurons.centre[is_reached, :-1] = ((ball.centre + normals - lower) / sides)[is_reached]
    neurons.weights[is_reached] = np.c_[2 * factor * normals * sides, drift][is_reached]
    neurons.curvature[is_reached] = np.c_[factor * sides**2, none][is_reached]
    neurons.similarity[is_reached] = 0.5
    # From afar, a hole is a point source.
    is_far = (
        is_reached
        & (2 * length > ball.radius)
        & (radii > ball.radius)
        & (random.random(len(points)) < 0.5)
    )
    neurons.centre[is_far, :-1] = (ball.centre - lower) / sides
    neurons.weights[is_far] = 0.0
    neurons.curvature[is_far] = np.c_[-np.square(np.outer(steepness, sides)) / 4, none][is_far]
    neurons.similarity[is_far] = 1.0
    return is_reached
