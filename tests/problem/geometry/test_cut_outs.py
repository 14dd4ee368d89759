"""Cut-outs that are huge, or many."""

import numpy as np
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.problem.geometry.ball import Ball
from tests.support import dirichlet, quiet_solve

STRIP = [[0, 0.0016], [0, 0.026]]


def cut_by(box, centre, radius=50):
    return {"box": box, "without": {"arc": {"ball": {"centre": centre, "radius": radius}}}}


@pytest.mark.parametrize(
    "settings", [{}, {"neurons": 16}, {"neurons": 24, "form": "residual"}], ids=str
)
def test_a_huge_ball_cuts_a_small_box(settings):
    """The flux through the cut is what enters at the other end, so the slope shows where the cut
    is.
    """
    boundary = {
        "default": "neumann",
        "y_min": dirichlet(0),
        "arc": {"type": "neumann", "value": 1000},
    }
    problem = oga.Problem(cut_by(STRIP, [0.0008, 50 + 0.63 * 0.026]), boundary=boundary)
    assert definition_of(problem).domain.share == pytest.approx(0.63, abs=0.01)
    assert quiet_solve(problem, **settings).network([[0.0008, 0.016]]) == pytest.approx(
        16, rel=1e-2
    )


@pytest.mark.parametrize(
    ("box", "centre", "area"),
    [
        (STRIP, [-50 + 0.0006, 0.013], 0.026),
        ([[0, 1], [0, 1]], [1 + (50 - 1e-3) / 2**0.5] * 2, 2e-3),
        ([*STRIP, [0, 0.01]], [50.001, 0.013, 0], 0.026 * 0.01),
        ([*STRIP, [0, 0.01]], [0.0008, 0.013, -49.995], 0.026 * 0.0016),
    ],
    ids=["across the angle's jump", "a nick at a corner", "3D", "3D at the pole"],
)
def test_the_piece_of_its_surface_has_the_right_area(box, centre, area):
    equation = definition_of(
        oga.Problem(cut_by(box, centre), boundary={"default": "dirichlet"})
    ).equation
    (part,) = (each for each in equation.boundary if each.name == "arc")
    assert part.area == pytest.approx(area, rel=0.15)


def test_one_that_just_misses_is_still_refused():
    with pytest.raises(oga.InputError, match="misses the domain"):
        oga.Problem(cut_by(STRIP, [0.0008, 50.0261]), boundary={"default": "dirichlet"})


def test_the_work_of_a_statement_grows_with_the_number_of_cut_outs_and_has_a_limit(monkeypatch):
    def state(count):
        centres = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count
        holes = {
            f"h{i}": {"ball": {"centre": each.tolist(), "radius": 0.2 / count}}
            for i, each in enumerate(centres)
        }
        calls.clear()
        oga.Problem(
            {"box": [[0, 1], [0, 1]], "without": holes}, source=1, boundary={"default": "dirichlet"}
        )
        return len(calls)

    calls = []
    depth = Ball.depth
    monkeypatch.setattr(Ball, "depth", lambda ball, x: calls.append(ball) or depth(ball, x))
    assert state(6) <= 9 * state(2)
    with pytest.raises(oga.InputError, match="has 1024 cut-outs, and the limit is 1000"):
        state(32)
