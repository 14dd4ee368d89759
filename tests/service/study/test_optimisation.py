import numpy as np
import pytest
from scipy import stats

import oga_ray as oga
from benchmarks import study_cases as cases
from oga_ray.service.cluster.session import Session
from oga_ray.service.study.goal import Goal
from oga_ray.service.study.inputs import sobol_points
from oga_ray.service.study.proposals import Proposer
from oga_ray.service.study.study import plan_of

BOWL = oga.Study(cases.rod("(a - 1)^2 + (b - 1)^2", a=0, b=0), {"a": [-1, 2], "b": [-1, 2]})


@pytest.mark.slow
def test_the_best_fin_of_its_mass_is_the_closed_forms(tmp_path):
    best = oga.optimise(cases.fin(), tmp_path, maximise="flow", subject_to=["mass <= 0.2"], runs=24)
    assert best.quantities["flow"] == pytest.approx(cases.best_fin(0.2), rel=5e-3)
    assert 2700 * best.parameters["th"] * best.parameters["L"] <= 0.2
    x = np.array([[0.0, best.parameters["th"] / 2]])
    assert float(oga.load_network(tmp_path, best.run_id)(x)) == pytest.approx(80, rel=1e-2)


def branin(a, b):
    x = 5 * a
    y = 5 * b + 5
    return (
        (y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x)
        + 10
    )


@pytest.mark.parametrize(
    ("function", "constraints", "truth", "allowed"),
    [
        (lambda a, b: (a - 1) ** 2 + (b - 1) ** 2, ["a^2 + b^2 <= 1"], (np.sqrt(2) - 1) ** 2, 1e-3),
        (lambda a, b: np.where(a > 1.2, np.nan, (a - 1) ** 2 + np.cosh(b)), [], 1.0, 1e-3),
        (branin, [], 0.397887, 0.05),
    ],
    ids=["on_a_circle", "beside_failures", "branin"],
)
def test_forty_points_find_a_known_minimum_for_most_seeds(function, constraints, truth, allowed):
    goal = Goal.read(plan_of(BOWL), None, "q", constraints)
    found = []
    for seed in range(3):
        points = sobol_points(8, 2, seed)
        for _ in range(8):
            table = np.c_[3 * points - 1, function(*(3 * points.T - 1))]
            points = np.r_[
                points, Proposer(goal, points, table, lambda own: 3 * own - 1, seed).batch(4)
            ]
        table = np.c_[3 * points - 1, function(*(3 * points.T - 1))]
        found.append(np.nanmin(table[(goal.slacks(table) >= 0).all(1), 2]))
    assert np.median(found) == pytest.approx(truth, abs=allowed)


def test_a_resumed_search_keeps_its_batches_on_another_cluster(tmp_path, computed, monkeypatch):
    first = oga.optimise(BOWL, tmp_path, minimise="q", runs=12)
    monkeypatch.setattr(Session, "room_on_cores", lambda self: 100)
    longer = oga.optimise(BOWL, tmp_path, minimise="q", runs=30)
    assert longer.runs.run_id.tolist()[:12] == first.runs.run_id.tolist()
    assert len(computed) == 30
    assert longer.parameters == pytest.approx({"a": 1, "b": 1}, abs=1e-2)
    assert longer.objective == longer.runs.q.min()


def test_a_search_without_a_feasible_run_says_so(tmp_path):
    with pytest.raises(oga.InputError, match=r"none of the 8 runs is feasible.*misses q <= -1 by"):
        oga.optimise(BOWL, tmp_path, maximise="a", subject_to="q <= -1", runs=8)


def test_an_uncertain_parameter_is_no_part_of_the_design(tmp_path):
    best = oga.optimise(BOWL.replace(vary={"b": stats.norm(3, 1)}), tmp_path, minimise="q", runs=4)
    assert best.runs.b.tolist() == [3.0] * 4


def test_formulas_take_quantities_parameters_and_definitions():
    problem = oga.Problem(
        [[0, 1]],
        parameters={"a": 1, "rho": 3, "twice": "2*a"},
        definitions={"mass": "rho*twice"},
        source="twice",
        boundary={"default": "dirichlet"},
        quantities={"d": {"max": "u"}, "heat flow": {"integral": "u"}},
    )
    goal = Goal.read(
        plan_of(oga.Study(problem, {"a": [0, 1]})),
        "heat flow",
        None,
        ["1 <= mass/d < where(a > 1, 9, 7)"],
    )
    table = np.array([[2.0, 4.0, 5.0]])
    assert goal.cost(table).tolist() == [-5]
    assert goal.slacks(table).tolist() == [[2, 6]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"minimise": "p"}, "unknown name 'p'"),
        ({}, "either maximise or minimise"),
        ({"minimise": "3"}, "has no quantity"),
        ({"minimise": "q", "subject_to": ["q"]}, "must compare two formulas"),
        ({"minimise": "q", "subject_to": ["q <="]}, "must compare two formulas"),
        ({"minimise": "q", "subject_to": ["q == 1"]}, "no run would meet == exactly"),
        ({"minimise": "q", "subject_to": ["q < 1 and a < 1"]}, "a constraint of its own"),
        ({"minimise": "q", "subject_to": ["mass <= 1"]}, "unknown name 'mass'"),
        ({"minimise": "q", "subject_to": ["q <= __import__('os').getpid()"]}, "subject_to"),
        ({"minimise": "q", "runs": 0}, "runs must be at least 1"),
    ],
)
def test_a_bad_goal_is_refused_before_any_run(keywords, message, tmp_path):
    with pytest.raises(oga.InputError, match=message):
        oga.optimise(BOWL, tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()
