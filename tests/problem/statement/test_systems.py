"""What is refused as a system, an ODE or a problem with named axes is stated, and what enters its
id.
"""

import re

import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.support import ROOT

PAIR = {
    "domain": [[0, 1]],
    "time": [0, 1],
    "unknowns": ["A", "B"],
    "initial": {"A": 1, "B": 0},
    "residual": ["A_t - A_xx + A*B", "B_t - B_xx - A"],
    "boundary": {"default": {"A": 1, "B": 0}},
}
STOKES = {
    "domain": [[0, 1], [0, 1]],
    "unknowns": ["u", "v", "p"],
    "residual": ["p_x - laplace(u)", "p_y - laplace(v)", "u_x + v_y"],
    "integrals": [{"of": "p", "value": 0}],
    "boundary": {"default": {"u": "y", "v": 0}},
}
DECAY = {"time": [0, 1], "residual": "u_t + u", "initial": 1}
HEAT = {"domain": [[0, 1]], "time": [0, 1], "initial": 1, "boundary": {"default": "dirichlet"}}
MISTAKES = [
    (PAIR | {"residual": ["A_t - A_xx"]}, "has 1 equation(s) for 2 unknown(s), A, B"),
    (DECAY | {"residual": ["u_t", "u"]}, "has 2 equation(s) for 1 unknown(s)"),
    (PAIR | {"residual": None}, "equation.residual: is missing"),
    (PAIR | {"residual": ["A_t - A_xx", "A_x"]}, "the unknown B appears in no equation"),
    (STOKES | {"residual": ["u_xx", "u_yy", "v_x + p"]}, "cannot determine all unknowns"),
    (
        PAIR | {"residual": ["A_t - A_xx", "B_t - b_xx"]},
        "residual[2]: unknown name 'b_xx': did you mean 'B_xx'?",
    ),
    (PAIR | {"initial": {"A": 1}}, "initial.B: is missing"),
    (PAIR | {"initial": {"A": 1, "b": 0}}, "initial: unknown name 'b': did you mean 'B'?"),
    (PAIR | {"initial": 1}, "must be a table by the unknowns' names"),
    (
        PAIR | {"residual": ["A_t - A_xx", "B_xx - A"]},
        "initial.B: has no use, as the equation has no B_t",
    ),
    (PAIR | {"exact": {"A": "x"}}, "exact.B: is missing"),
    (PAIR | {"boundary": {"default": {"A": 1, "C": 0}}}, "unknown key 'C'"),
    (
        PAIR | {"boundary": {"default": {"A": 1}}},
        "too few conditions on x_min: it has 1, and the system needs 2",
    ),
    (PAIR | {"boundary": {"default": {"A": 1, "type": "neumann"}}}, "takes no type"),
    (PAIR | {"residual": ["A_t - A_xx - 3*B_xx", "B_t - B_xx - 3*A_xx"]}, "ill posed"),
    (PAIR | {"unknowns": ["A", "A"]}, "'A' is given twice"),
    (PAIR | {"unknowns": ["A", "A_x"]}, "'A_x' already has a meaning"),
    (PAIR | {"unknowns": ["A", "x"]}, "'x' is a coordinate"),
    (PAIR | {"parameters": {"B": 1}}, "'B' already has a meaning"),
    (PAIR | {"bounds": [0, 1]}, "serve one unknown"),
    (PAIR | {"domain": [[0, 1]] * 4}, "a system may have 3 axes of space at most"),
    (
        STOKES | {"integrals": None},
        'nothing fixes the level of p, as only its derivatives appear: add integrals = [{ of = "p"',
    ),
    (STOKES | {"integrals": [{"of": "p", "value": "x"}]}, "no coordinate but t"),
    (STOKES | {"integrals": [{"of": "x"}]}, "does not depend on any unknown"),
    (DECAY | {"residual": "u_t + x"}, "x does not exist without a `domain`"),
    (DECAY | {"residual": "u_ttt"}, "of order 3 in time"),
    (DECAY | {"boundary": {"default": "neumann"}}, "there is none without a `domain`"),
    (DECAY | {"final": 1}, "goes with no `initial`"),
    (DECAY | {"time": None}, "domain: is missing"),
    (HEAT | {"initial": None, "final": 1}, "give `initial` in place of `final`"),
    (HEAT | {"axes": ["r", "z"]}, "names 2, and the domain has 1"),
    (HEAT | {"axes": ["t"]}, "cannot name an axis"),
    (HEAT | {"axes": ["r"], "source": "x"}, "unknown name 'x'"),
    (HEAT | {"axes": ["r"], "boundary": {"r_min": "neumann"}}, "no condition on r_max"),
    (HEAT | {"time": None, "initial": None, "capacity": 2}, "capacity: has no use"),
]


@pytest.mark.parametrize(
    ("statement", "cause"), MISTAKES, ids=[cause[:40] for _, cause in MISTAKES]
)
def test_a_mistake_is_named_before_any_work(statement, cause):
    with pytest.raises(oga.InputError, match=re.escape(cause)):
        oga.Problem(**statement)


def test_ridges_refuse_a_system_and_name_the_setting():
    with pytest.raises(
        oga.InputError, match="only auto solves a system, and it takes no preset='accurate'"
    ):
        oga.solve(oga.Problem(**PAIR), 16, preset="accurate")


def test_each_part_of_a_statement_enters_its_id():
    swapped = [lambda A, B_t, A_xx: B_t - A_xx + A, lambda A, A_t, B_xx: A_t - B_xx + A]
    statements = [
        PAIR,
        PAIR | {"unknowns": ["B", "A"]},
        PAIR | {"initial": {"A": 0, "B": 1}},
        PAIR | {"boundary": {"default": {"A": 0, "B": 1}}},
        PAIR | {"guess": {"A": 1}},
        PAIR | {"guess": {"B": 1}},
        *(PAIR | {"residual": [each, "A_t + B_t*B - A_xx - B_xx"]} for each in swapped),
        STOKES,
        STOKES | {"integrals": [{"of": "p", "value": 1}]},
        DECAY,
        DECAY | {"initial": None, "final": 1},
        HEAT,
        HEAT | {"capacity": 2},
        HEAT | {"axes": ["r"]},
    ]
    assert len({definition_of(oga.Problem(**each)).id for each in statements}) == len(statements)


def test_nested_laplacians_keep_their_stored_id():
    assert (
        definition_of(oga.load_problem(ROOT / "examples/clamped_plate.toml")).id
        == "b5cd1c9e138cf3d5"
    )
