"""Domains, residuals, time and parameters, as they are stated and refused."""

import pickle

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.support import dirichlet, quiet_solve

SQUARE = [[0, 1], [0, 1]]
FIXED = {"default": "dirichlet"}
HEAT = {
    "domain": [[0, 1]],
    "time": [0, 1],
    "residual": "u_t - u_xx",
    "initial": "sin(pi*x)",
    "boundary": FIXED,
}
POISSON = {"domain": SQUARE, "source": 1, "boundary": FIXED}
STATED = {"domain": SQUARE, "residual": "laplace(u) + 1", "boundary": FIXED}


def without(**holes):
    return POISSON | {"domain": {"box": SQUARE, "without": holes}}


def ball(centre, radius):
    return {"ball": {"centre": centre, "radius": radius}}


def walls(**conditions):
    return {"boundary": FIXED | conditions}


REFUSED = [
    (without(all=ball([0.5, 0.5], 2)), "domain: is empty"),
    (without(a={"box": [[0, 0.5], [0, 1]]}, b={"box": [[0.5, 1], [0, 1]]}), "domain: is empty"),
    (without(far=ball([3, 3], 0.5)), "without.far: misses the domain"),
    (without(beside={"box": [[1, 2], [0, 1]]}), "without.beside: misses the domain"),
    (
        without(big=ball([0.5, 0.5], 0.3), small=ball([0.5, 0.5], 0.1)),
        "without.small: .*within other cut-outs",
    ),
    (without(x_min=ball([0.5, 0.5], 0.1)), "already has a meaning"),
    (without(pipe=ball([0.5, 0.5], -1)), "radius: is -1"),
    (without(pipe=ball([0.5, 0.5, 0.5], 0.1)), "has 3 coordinates"),
    (without(pipe={"disc": 1}), "unknown key 'disc'"),
    (
        without(pipe=ball(0.5, 0.1))
        | {"boundary": dict.fromkeys("x_min x_max y_min y_max".split(), "neumann")},
        "no condition on pipe",
    ),
    (without(pipe=ball(0.5, 0.1)) | walls(pipa="neumann"), "did you mean 'pipe'"),
    (
        without(half={"box": [[0.5, 1], [0, 1]]}) | walls(x_max="neumann"),
        "x_max: applies nowhere: that part is cut away",
    ),
    (
        without(pipe=ball(0.5, 0.1)) | {"boundary": {"default": "periodic"}},
        "pipe cannot be periodic",
    ),
    (
        without(bite=ball([0, 0.5], 0.1)) | walls(x_min="periodic"),
        "the same of both periodic faces",
    ),
    (POISSON | {"domain": ball([0, 0], 1)} | walls(x_min="neumann"), "unknown part 'x_min'"),
    (POISSON | {"domain": {"box": SQUARE} | ball(0, 1)}, "exactly one of box, ball"),
    (
        POISSON | {"boundary": {"default": [dirichlet(0) | {"where": "x < 0.5"}]}},
        "no condition on x_max, y_min at",
    ),
    (
        POISSON | walls(y_min=[dirichlet(1) | {"where": "x < -1"}, "neumann"]),
        r"y_min\[1\]: applies nowhere",
    ),
    (
        POISSON | walls(y_min=["neumann", dirichlet(1) | {"where": "x < 0.5"}]),
        r"y_min\[2\]: applies nowhere",
    ),
    (POISSON | walls(x_min="periodic", x_max="neumann"), "x_min is periodic, so x_max"),
    (POISSON | walls(x_min="clamped"), "too many conditions on x_min"),
    (POISSON | walls(x_min="free"), "too few conditions on x_min"),
    (POISSON | walls(x_min={"residual": "x - 1"}), "does not depend on u"),
    (POISSON | walls(x_min={"residual": "u_n", "type": "neumann"}), "takes no type"),
    (POISSON | {"diffusion": [[1, 2], [0, 1]]}, "must be symmetric"),
    (POISSON | {"diffusion": [[1, 2], [2, 1]]}, "must be positive definite"),
    (POISSON | {"diffusion": [[1, 0], [0]]}, "2 rows of 2 entries"),
    (POISSON | {"source": "u_x"}, "u_x has a meaning only in a residual"),
    (POISSON | {"initial": 0}, "initial: has no use, as there is no `time`"),
    (POISSON | {"time": [0, 1]}, "initial: is missing"),
    (
        POISSON | {"time": [0, 1], "initial": 0, "initial_rate": 0},
        "no u_tt: state it as a `residual`",
    ),
    (STATED | {"source": 1}, "takes no source"),
    (
        STATED | {"residual": "laplace(laplace(u)) - 1"},
        "too few conditions on x_min for an equation of order 4",
    ),
    (STATED | {"residual": "u_xxx + u"}, "order 3 needs two conditions on one side"),
    (STATED | {"residual": "laplace(u) + u_n"}, "u_n has a meaning only in a boundary"),
    (STATED | {"residual": "laplace(u) = 1"}, "bring all to one side"),
    (STATED | {"residual": "div(u)"}, "where a vector is needed"),
    (STATED | {"residual": "u_z + laplace(u)"}, "z does not exist"),
    (STATED | {"residual": "u_t - laplace(u)"}, "u_t needs `time`"),
    (STATED | {"residual": "x + y"}, "does not depend on u"),
    (STATED | {"residual": "laplace(u) + log(x - 0.5)"}, "NaN or infinite"),
    (HEAT | {"initial": None}, "initial: is missing: an equation with u_t"),
    (HEAT | {"residual": "u_tt - u_xx"}, "initial_rate: is missing: an equation with u_tt"),
    (HEAT | {"initial_rate": 0}, "initial_rate: has no use"),
    (HEAT | {"time": [1, 1]}, "time: the interval"),
    (HEAT | {"time": 1}, "time: must be .first, last."),
    (HEAT | walls(t_max="neumann"), "time has no boundary"),
    (HEAT | {"parameters": {"k": 1}}, "parameters.k: is not used"),
    (HEAT | {"residual": "u_t - kapa*u_xx", "parameters": {"kappa": 1}}, "did you mean 'kappa'"),
    (HEAT | {"parameters": {"e": 1}}, "'e' already has a meaning"),
    (HEAT | {"parameters": {"u_x": 1}}, "'u_x' already has a meaning"),
    (HEAT | {"parameters": {"k": [1, 2]}}, "parameters.k: must be a number"),
]


@pytest.mark.parametrize(("statement", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_mistake_gets_one_line_before_any_work(statement, cause):
    with pytest.raises(oga.InputError, match=f"^mine: .*{cause}") as caught:
        oga.Problem(**statement, name="mine")
    assert "\n" not in str(caught.value)


PLATE = STATED | {"residual": "laplace(laplace(u)) - 1", "boundary": {"default": "clamped"}}
LAYERS = POISSON | {"time": [0, 1], "initial": 0, "diffusion": "where(x < 0.5, 1, 9)"}


@pytest.mark.parametrize(
    ("statement", "settings", "cause"),
    [
        (PLATE, {"activation": "relu4"}, "fourth derivatives, which relu4 lacks: use relu5"),
        (HEAT, {"activation": "relu2"}, "second derivatives"),
        (HEAT, {"form": "weak"}, "no weak form for an equation that is stated as a residual"),
        (
            POISSON | walls(x_min="periodic"),
            {"form": "weak"},
            "no weak form for a periodic condition",
        ),
        (LAYERS, {"activation": "tanh"}, 'jumps .* only the weak form and preset="auto"'),
        (LAYERS | {"diffusion": "where(x < y, 1, 9)"}, {}, "jumps .* none for time"),
    ],
)
def test_settings_that_would_solve_another_equation_are_refused(statement, settings, cause):
    with pytest.raises(oga.InputError, match=cause):
        oga.solve(oga.Problem(**statement), 4, **settings)


@pytest.mark.parametrize(("statement", "activation"), [(PLATE, "relu5"), (HEAT, "relu3")])
def test_a_problem_gets_the_form_and_the_activation_that_it_needs(statement, activation):
    assert quiet_solve(oga.Problem(**statement), 4).network.activation == activation


def identity(statement):
    return definition_of(oga.Problem(**statement)).id


def test_every_part_of_a_statement_enters_its_id():
    pipe = without(pipe=ball(0.5, 0.1))
    scaled = HEAT | {"residual": "u_t - k*u_xx"}
    statements = [
        *(
            POISSON,
            STATED,
            HEAT,
            pipe,
            without(pipe=ball(0.5, 0.2)),
            without(pipe=ball([0.5, 0.4], 0.1)),
        ),
        *(
            pipe | walls(pipe="neumann"),
            POISSON | {"domain": ball([0.5, 0.5], 0.5)},
            POISSON | walls(x_min="periodic"),
        ),
        *(
            POISSON | walls(y_min=[{"type": "neumann", "where": f"x < {end}"}])
            for end in (0.3, 0.4)
        ),
        *(POISSON | {"diffusion": [[2, entry], [entry, 2]]} for entry in (0, 1)),
        *(POISSON | walls(x_min={"residual": f"u_n + u^{power}"}) for power in (3, 5)),
        *(HEAT | {"initial": "x*(1 - x)"}, HEAT | {"time": [0, 2]}),
        *(HEAT | {"residual": "u_tt - u_xx", "initial_rate": rate} for rate in (0, 1)),
        *(scaled | {"parameters": {"k": k}} for k in (1, 2)),
        *(
            HEAT | {"residual": residual}
            for residual in (lambda u_t, u_xx: u_t - u_xx, lambda u_xx, u_t: u_xx - 2 * u_t)
        ),
        HEAT | {"residual": lambda u_t, u_x: u_t - u_x},
    ]
    assert len(set(map(identity, statements))) == len(statements)
    assert identity(POISSON | {"domain": {"box": SQUARE}, "parameters": {}}) == identity(POISSON)


def test_a_problem_of_formulas_can_be_pickled():
    statement = without(pipe=ball(0.5, "r")) | walls(
        pipe={"residual": "u_n + u^3"}, x_min="periodic"
    )
    problem = oga.Problem(**statement, parameters={"r": 0.1})
    first, second = (
        quiet_solve(each, 2).network.biases
        for each in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert torch.equal(first, second)


@pytest.mark.parametrize(
    "residual",
    [
        "u_t - lambda*laplace(u) + x*u*u_y",
        "u_t - lambda*sum(u_xixi) + x1*u*u_x2",
        lambda x, u, u_t, u_y, laplace_u: u_t - 2 * laplace_u + x[:, 0] * u * u_y,
        lambda x, y, t, u, u_t, u_xx, u_yy, grad_u: u_t - 2 * (u_xx + u_yy) + x * u * grad_u[:, 1],
        lambda k, x, t, u, u_t, u_y, laplace_u: u_t - k * laplace_u + x[:, 0] * u * u_y,
    ],
    ids=range(5),
)
def test_a_residual_means_the_same_as_a_formula_and_as_a_callable(residual):
    parameters = (
        {"lambda": 2}
        if isinstance(residual, str)
        else {"k": 2}
        if "k" in residual.__code__.co_varnames
        else {}
    )
    problem = oga.Problem(
        SQUARE,
        time=[0, 1],
        residual=residual,
        exact="x^2*y^3*t^2",
        parameters=parameters,
        boundary=FIXED,
    )
    point = torch.tensor([[2.0, 3.0, 5.0]], dtype=torch.float64)
    expected = 1080 - 2 * (1350 + 1800) + 2 * 2700 * 2700
    assert float(definition_of(problem).equation.operator.right(point, point)) == pytest.approx(
        expected, rel=1e-14
    )


def test_an_initial_callable_gets_no_time():
    problem = oga.Problem(
        SQUARE, time=[3, 4], initial=lambda x: np.sin(x).sum(1), boundary={"default": "neumann"}
    )
    equation = definition_of(problem).equation
    x, _ = equation.boundary[-1].probes()
    assert torch.allclose(equation.boundary_value(equation.boundary[-1], x), x[:, :2].sin().sum(1))
    assert x[:, 2].unique().tolist() == [3]


def test_a_file_takes_other_values_for_its_parameters(tmp_path):
    path = tmp_path / "pipe.toml"
    path.write_text(
        'target = "Re*x"\n[parameters]\nRe = 2\nwidth = 1\n'
        'r = "width/4"\n[domain]\nbox = [[0, "width"], [0, 1]]\n'
        'without.pipe.ball = { center = [0.5, 0.5], radius = "r" }'
    )
    definition = definition_of(oga.load_problem(path, parameters={"width": 1.6}))
    assert definition.parameters == {"Re": 2, "width": 1.6}
    assert (definition.box.upper, definition.domain.holes[0][1].radius) == ((1.6, 1), 0.4)
    with pytest.raises(oga.InputError, match="unknown parameter 're': it has Re, width, r"):
        oga.load_problem(path, parameters={"re": 1})
    with pytest.raises(oga.InputError, match="unknown parameter 'k': the problem has none"):
        oga.load_problem("sines", parameters={"k": 1})


def test_a_function_that_writes_to_its_argument_changes_no_other_problem():
    statement = {"domain": SQUARE, "target": lambda x: x.sum(1)}
    before = identity(statement)
    oga.Problem(SQUARE, target=lambda x: x.detach().sub_(0.5).sum(1))
    assert identity(statement) == before
