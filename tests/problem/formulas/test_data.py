"""Tables as functions in formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.cli import main
from tests.support import dirichlet, flags, quiet_solve

LINE = [[0, 1]]
RAMP = pd.DataFrame({"x": [0, 0.3, 0.5, 1], "value": [1, 4, 2, 3]})
ROOM = """
time = [0, 3]
initial = 0

[data]
Air = { file = "logs/air.csv", unit = "h" }

[equation]
residual = "u_t - Air(t)"
"""
LOG = (
    "Zeit;Luft °C\n31.12.2025 23:00;1,5\n01.01.2026 00:00;2,5\n"
    "01.01.2026 01:00;-0,5\n01.01.2026 02:00;0,5\n"
)


def target_of(formula, table, domain=LINE, **settings):
    return definition_of(
        oga.Problem(domain, target=formula, data={"a": {"file": table, **settings}})
    ).target


def points(dim, count=200):
    return torch.from_numpy(np.random.default_rng(0).random((count, dim)))


@pytest.fixture
def room(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/air.csv").write_text(LOG)
    (tmp_path / "room.toml").write_text(ROOM)
    return tmp_path / "room.toml"


@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [
        ("linear", lambda x: np.interp(x, RAMP.x, RAMP.value)),
        ("step", lambda x: RAMP.value.to_numpy()[np.searchsorted(RAMP.x, x, side="right") - 1]),
        ("Smooth", PchipInterpolator(RAMP.x, RAMP.value)),
    ],
)
def test_each_interpolation_has_its_values_in_any_order_of_the_rows(interpolation, expected):
    x = points(1)
    found = target_of("a(x)", RAMP.iloc[[2, 0, 3, 1, 1]], interpolation=interpolation)(x)
    np.testing.assert_allclose(found, expected(x[:, 0].numpy()))


def test_a_table_is_differentiated_by_diff_and_by_torch():
    x = points(1)
    expected = 2 * x[:, 0].numpy() * PchipInterpolator(RAMP.x, RAMP.value)(x[:, 0] ** 2, 1)
    np.testing.assert_allclose(
        target_of("diff(a(x^2), x)", RAMP, interpolation="smooth")(x), expected
    )
    np.testing.assert_allclose(
        target_of("a(x^2)", RAMP, interpolation="smooth").with_gradient(x)[1], expected
    )


def test_a_grid_is_bilinear_and_a_smooth_one_holds_a_cubic():
    axes = [0, 0.2, 0.3, 0.7, 1], [0, 0.5, 0.6, 1]
    first, second = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    grid = pd.DataFrame({"x": first, "y": second, "a": first**3 * second**2})
    x = points(2)
    linear = RegularGridInterpolator(axes, grid.a.to_numpy().reshape(5, 4))
    np.testing.assert_allclose(target_of("a(x, y)", grid[::-1], LINE * 2)(x), linear(x), atol=1e-14)
    smooth = target_of("a(x, y)", grid, LINE * 2, interpolation="smooth")
    np.testing.assert_allclose(smooth(x), x[:, 0] ** 3 * x[:, 1] ** 2, atol=1e-14)


def test_scattered_rows_hold_a_plane_with_its_gradient():
    places = np.r_[points(2, 30).numpy(), [[0, 0], [0, 1], [1, 0], [1, 1]]] * [1, 1000]
    rows = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "a": places @ [2, -0.003]})
    x = points(2).flip(0) * torch.tensor([1, 1000])
    value, *gradient = target_of("a(x, y)", rows, [[0, 1], [0, 1000]]).with_gradient(x)
    np.testing.assert_allclose(value, x.numpy() @ [2, -0.003], atol=1e-12)
    np.testing.assert_allclose(gradient, np.tile([[2], [-0.003]], len(x)))


def test_a_log_with_dates_and_decimal_commas_lies_beside_its_problem_file(room):
    network = oga.solve(oga.load_problem(room)).network
    np.testing.assert_allclose(network([[1], [2], [3]]), [2, 3, 3], atol=1e-9)


def test_logs_with_dates_count_from_the_earliest_one():
    early = pd.Series(
        [0.0, 1, 2], pd.date_range("2026-01-01 12:00", periods=3, freq="min", tz="UTC")
    )
    late = pd.Series(
        [5.0, 7], pd.date_range("2026-01-01 13:01", periods=2, freq="min", tz="Europe/Paris")
    )
    problem = definition_of(
        oga.Problem([[60, 120]], target="a(x) + b(x)", data={"a": early, "b": late})
    )
    assert problem.target(torch.tensor([[90.0]], dtype=torch.float64)).item() == pytest.approx(
        1.5 + 6
    )


def test_a_conductivity_from_a_table_gives_kirchhoffs_profile():
    """With k = 1 + u, the function u + u²/2 is linear."""
    steel = pd.DataFrame({"grade": "S235", "k": [1.0, 1.5, 2.0], "T": [0, 0.5, 1]})
    data = {"k": {"file": steel, "inputs": ["T"], "output": "k"}}
    problem = oga.Problem(
        LINE, diffusion="k(u)", data=data, boundary={"x_min": dirichlet(0), "x_max": dirichlet(1)}
    )
    x = points(1)
    np.testing.assert_allclose(
        oga.solve(problem).network(x), (1 + 3 * x[:, 0]).sqrt() - 1, atol=2e-4
    )


def test_a_narrow_peak_in_a_measured_source_is_found():
    source = pd.DataFrame({"x": [0, 0.61803, 0.61804, 0.61805, 1], "f": [0, 0, 1e5, 0, 0]})
    problem = oga.Problem(
        LINE, source="f(x)", data={"f": source}, boundary={"default": dirichlet(0)}
    )
    assert oga.solve(problem).network([[0.3]]).item() == pytest.approx(
        0.3 * (1 - 0.61804), rel=1e-3
    )


@pytest.mark.parametrize("neurons", [None, 16])
def test_a_solution_that_leaves_its_table_warns(neurons):
    problem = oga.Problem(
        LINE, reaction="a(u)", source=40, data={"a": RAMP}, boundary={"default": dirichlet(0)}
    )
    warnings = "\n".join(quiet_solve(problem, neurons).warnings)
    assert "the table a is read at 4." in warnings and "only from 0 to 1" in warnings


def test_the_id_follows_the_values_and_not_the_file(room, tmp_path):
    before = definition_of(oga.load_problem(room)).id
    (tmp_path / "logs/air.csv").write_text(
        "# From the roof\n" + LOG.replace(",", ".").replace(";", ",")
    )
    assert definition_of(oga.load_problem(room)).id == before
    (tmp_path / "logs/air.csv").write_text(LOG.replace("2,5", "2,6"))
    assert definition_of(oga.load_problem(room)).id != before


def test_a_stored_run_needs_no_table_holds_no_path_and_overwrites_no_log(room, tmp_path, capsys):
    log = tmp_path / "logs/air.csv"
    room.write_text(ROOM.replace("logs/air.csv", str(log)))
    assert main(flags("solve --problem", str(room), "--out", str(tmp_path / "out"))) == 0
    assert "4 rows" in capsys.readouterr().out
    assert str(tmp_path) not in pd.read_parquet(tmp_path / "out/runs").problem_text[0]
    assert main(flags("evaluate", str(tmp_path / "out"), "--grid", "4", "--out", str(log))) != 0
    assert log.read_text() == LOG
    log.unlink()
    assert (
        main(
            flags(
                "evaluate", str(tmp_path / "out"), "--grid", "4", "--out", str(tmp_path / "u.csv")
            )
        )
        == 0
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "u.csv").u, [0, 2, 3, 3], atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0,5", "kaputt", "row 4: 'kaputt' is no number"),
        ("01:00", "00:00", "row 4 has the arguments of row 3"),
        ("[0, 3]", "[0, 3.01]", "read at 3.01, but its column 'Zeit' runs only from 0 to 3"),
        (', unit = "h"', "", "give the `unit` of time"),
        ('"h"', '"hours"', "unknown unit 'hours'"),
        ('unit = "h"', 'interpolation = "cubic"', "unknown interpolation 'cubic'"),
        ("Air(t)", "Air(t, t)", "takes 'Zeit', not 2 argument"),
        ("Air(t)", "Air", "is a table, so it needs its argument"),
        ("Air(t)", "1", "data.Air: is not used anywhere"),
        ("Air =", "Sin =", "'Sin' already has a meaning"),
        ("air.csv", "wind.csv", "wind.csv: cannot read the table"),
    ],
)
def test_a_fault_is_refused_with_its_cause(room, old, new, message):
    for path in (room, room.parent / "logs/air.csv"):
        path.write_text(path.read_text().replace(old, new))
    with pytest.raises(oga.InputError, match=message):
        oga.load_problem(room)


def test_a_branch_reads_a_table_only_where_it_holds():
    assert (
        target_of("where(x < 1, a(x), 7)", RAMP, [[0, 2]])(
            torch.tensor([[1.5]], dtype=torch.float64)
        )
        == 7
    )


def test_a_table_past_the_limit_is_refused():
    rows = pd.DataFrame({"x": np.linspace(0, 1, 2_000_001), "a": 0.0})
    with pytest.raises(oga.InputError, match="the limit is 2,000,000"):
        target_of("a(x)", rows)
