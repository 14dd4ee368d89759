import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.problem.builtin import builtin_names
from tests.support import quiet_solve

CLEAN = """# Température à 20 °C
domain = [[0, 2], [0, 1]]

[equation]
diffusion = 2
source = "x^2"

[boundary]
default = { type = "neumann", value = 0 }
x_min = { type = "dirichlet", value = 1 }
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "heat.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return oga.load_problem(path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in (
                "utf-8-sig",
                "utf-16",
                "utf-16-be",
                "utf-16-le",
                "utf-32",
                "cp1252",
                "cp850",
            )
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").replace("= 2", "=\xa02"),
        CLEAN.replace("domain", "Domain").replace("equation", "EQUATION").replace("x_min", "X_Min"),
        CLEAN.replace("type", "Type").replace("dirichlet", "Dirichlet").replace("x_min", "x1_min"),
        CLEAN.replace("= 2", '= "2.0"')
        .replace("[0, 2]", '["0", "4/2"]')
        .replace("x^2", "(x1) ** 2"),
    ],
    ids=range(12),
)
def test_files_as_people_save_them_are_the_same_problem(load, content):
    assert definition_of(load(content)).id == definition_of(load(CLEAN)).id


@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ("default", "y_max", "boundary", "no condition on x_max, y_min"),
        ("x_min", "x_mn", "boundary", "did you mean 'x_min'"),
        ("x_min", "z_min", "boundary.z_min", "does not exist in dimension 2"),
        ("default", "x1_min", "boundary.x_min", "given twice"),
        ("diffusion", "difusion", "equation", "did you mean 'diffusion'"),
        ("diffusion", "Source", "equation", "given twice"),
        ('"dirichlet"', '"dirichelt"', "boundary.x_min.type", "did you mean 'dirichlet'"),
        ('"dirichlet"', '"robin"', "boundary.x_min.coefficient", "needs one"),
        ("x^2", "t^2", "equation.source", "unknown name 't'"),
        ("x^2", "z^2", "equation.source", "z does not exist in dimension 2"),
        ("x^2", "log(x - 1)", "equation.source", "NaN or infinite at"),
        ("value = 1", 'value = "1/x"', "boundary.x_min.value", "NaN or infinite at \\(0,"),
        ("= 2", "= nan", "equation.diffusion", "not a finite number"),
        ("= 2", '= "x - 1"', "equation.diffusion", "must be positive"),
        ("= 2", "= 0", "equation.diffusion", "must be positive"),
        ("= 2", "= true", "equation.diffusion", "must be a number or a formula"),
        ("diffusion = 2", "convection = [1, 2, 3]", "equation.convection", "needs 2 entries"),
        ("diffusion = 2", 'reaction = "log(-1 - u^2)"', "equation.reaction", "for every u"),
        ("diffusion = 2", "bounds = [1, 0]", "equation.bounds", "is empty"),
        ("diffusion = 2", "bounds = 0", "equation.bounds", "must be .lowest, highest."),
        ("diffusion = 2", "bounds = [nan, 1]", "equation.bounds", "not a finite number"),
        ("diffusion = 2", 'guess = "u"', "equation.guess", "only the reaction"),
        ("[0, 2]", "[2, 2]", "domain", "is empty"),
        ("[0, 2]", "[0, inf]", "domain", "not a finite number"),
        ("[0, 2]", "[0]", "domain", "list of such pairs"),
        ("[[0, 2], [0, 1]]", "[0, 1]", "domain", "dim must be given"),
        ("[[0, 2], [0, 1]]", '[[0, 1]]\ntarget = "x"', "target", "a fit has no"),
        ('"x^2"', "x^2", "not valid TOML", "line 6"),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_cause(load, old, new, key, cause):
    with pytest.raises(oga.InputError, match=f"heat.toml: {key}: .*{cause}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(("flux", "imbalance"), [("0", "2.667"), ("-2.66", "0.006667")])
def test_incompatible_neumann_data_are_refused_with_the_imbalance(load, flux, imbalance):
    problem = load(CLEAN.replace('"dirichlet", value = 1', f'"neumann", value = {flux}'))
    with pytest.raises(
        oga.InputError, match=f"heat.toml: equation.source: .*imbalance is {imbalance}"
    ):
        oga.solve(problem, 4)


def test_compatible_neumann_data_may_jump():
    problem = oga.Problem(
        [0, 1], dim=2, source="where(x < 0.37, 0.63, -0.37)", boundary={"default": "neumann"}
    )
    left, right = oga.solve(problem, 32).network([[0, 0.5], [1, 0.5]])
    assert float(left - right) == pytest.approx(0.37 * 0.63 / 2, rel=0.02)


@pytest.mark.parametrize(("dim", "norm"), [(4, 0.431525), (10, 0.671333)])
def test_the_gaussian_has_the_norm_behind_the_papers_numbers(dim, norm):
    row = quiet_solve(oga.load_problem("gaussian", dim), 1).history.iloc[0]
    assert (row.l2_error**2 - 2 * row.energy) ** 0.5 == pytest.approx(norm, rel=2e-4)


def test_built_in_problems_take_any_dimension_that_makes_sense():
    assert len(builtin_names()) == 9
    assert {oga.load_problem(name, 7).dim for name in builtin_names()} == {7}
    with pytest.raises(oga.InputError, match="y does not exist in dimension 1"):
        oga.load_problem("cosines", 1)


def test_a_callable_is_known_by_its_values():
    ids = [
        definition_of(oga.Problem([[0, 1]], target=lambda x, c=c: c * x[:, 0])).id
        for c in (1, 1.000001, 1)
    ]
    assert ids[0] == ids[2] != ids[1]
