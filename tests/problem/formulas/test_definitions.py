"""Named formulas, in equations, conditions, plots and `oga evaluate`."""

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.cli import main


def rod(definitions, **more):
    statement = {"residual": "u_xx + 2", "boundary": {"default": "dirichlet"}}
    return oga.Problem([[0, 1]], definitions=definitions, **statement | more)


def test_a_definition_stands_for_its_formula_in_the_equation_and_a_condition():
    problem = rod(
        {"k": "1 + x", "q": "-k*grad(u)", "heat": 1},
        residual="div(q) - heat",
        boundary={"x_min": "dirichlet", "x_max": {"residual": "dot(q, n)"}},
    )
    x = np.linspace(0, 1, 11)
    values = oga.solve(problem, tolerance=1e-8).network(x[:, None]).detach()
    assert values.numpy() == pytest.approx(2 * np.log1p(x) - x, abs=1e-8)


@pytest.mark.parametrize(
    ("definitions", "words"),
    [
        ({"a": "b + 1", "b": "2*a"}, "circle: a → b → a"),
        ({"a": "a"}, "circle: a → a"),
        ({"a": "2*flx", "flux": "u_x"}, "in the definition a: .*'flx'.*'flux'"),
        ({"u_x": "1"}, "'u_x' already has a meaning"),
        ({"x": "1"}, "'x' already has a meaning"),
        ({"two words": "1"}, "is no name"),
        ({"a": [1, 2]}, r"definitions\.a: must be a formula"),
        ({"a0": "u"} | {f"a{j + 1}": f"a{j}*a{j}" for j in range(40)}, "too long once"),
    ],
)
def test_bad_definitions_are_refused_by_name(definitions, words):
    with pytest.raises(oga.InputError, match=words):
        rod(definitions)


def test_a_definition_enters_the_id_but_its_spacing_does_not():
    ids = [definition_of(rod(each)).id for each in ({"q": "-u_x"}, {"q": " - u_x"}, {"q": "u_x"})]
    assert ids[0] == ids[1] != ids[2]


def test_a_stored_run_gives_its_definitions_without_the_tables(tmp_path):
    table = tmp_path / "area.csv"
    table.write_text("x,area\n0,1\n1,3\n")
    definitions = {"q": "-k*grad(u)", "flow": "-k*area(x)*u_x", "out": "u_n"}
    problem = rod(definitions, parameters={"k": 5}, data={"area": table})
    oga.solve(problem, tolerance=1e-8).save(tmp_path / "results")
    table.unlink()

    (tmp_path / "at.csv").write_text("x\n0.25\n1\n2\n")
    out = tmp_path / "u.csv"
    words = ["evaluate", tmp_path / "results", "--at", tmp_path / "at.csv", "--out", out]
    assert main([*map(str, words)]) == 0
    found = pd.read_csv(out)
    assert list(found) == ["x", "u", "q_x", "flow"]
    assert found.q_x.tolist() == pytest.approx([-2.5, 5, np.nan], abs=1e-5, nan_ok=True)
    assert found.flow.tolist() == pytest.approx([-3.75, 15, np.nan], abs=1e-5, nan_ok=True)


def test_a_stored_definition_has_the_fitted_value_and_the_users_time(tmp_path):
    t = np.linspace(0, 1, 9)
    problem = oga.Problem(
        time=[0, 1],
        final=1,
        parameters={"k": {"guess": 1}, "half": "k/2"},
        definitions={"g": "half*t + u_t"},
        residual="u_t - k*u",
        observations=pd.DataFrame({"t": t, "u": np.exp(3 * (t - 1))}),
    )
    oga.solve(problem, tolerance=1e-7).save(tmp_path)
    assert main(["evaluate", str(tmp_path), "--grid", "9", "--out", str(tmp_path / "u.csv")]) == 0
    expected = 1.5 * t + 3 * np.exp(3 * (t - 1))
    assert pd.read_csv(tmp_path / "u.csv").g.to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_plot_shows_the_definitions_of_the_solution():
    result = oga.solve(rod({"k": "1 + x", "slope": "u_x"}))
    curves = {axes.get_title(): axes.lines[0].get_data() for axes in result.plot().axes}
    assert list(curves) == ["u", "slope"]
    x, slope = curves["slope"]
    assert slope == pytest.approx(1 - 2 * x, abs=1e-3)
    assert [axes.get_title() for axes in result.plot(fields="k").axes] == ["k"]
    with pytest.raises(oga.InputError, match="unknown field 'slop'"):
        result.plot(fields=["slop"])
