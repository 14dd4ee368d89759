"""Quantities as columns of a sweep, and in its report."""

import math

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.analysis import expand_parameters
from oga_ray.cli import main

ODD = "=<b>$q_1$ & 100%"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fins")
    for m in (1, 2, 3):
        problem = oga.Problem(
            [[0, 1]],
            parameters={"m": m},
            reaction="m^2*u",
            boundary={"x_min": {"u": 1}, "x_max": "neumann"},
            quantities={
                "flow": {"integral": "u_n", "over": "x_min"},
                "seconds": {"min": "u"},
                ODD: {"mean": "u"},
            },
        )
        oga.solve(problem).save(folder)
    return folder


def test_each_quantity_has_two_columns(folder):
    runs = expand_parameters(pd.read_parquet(folder / "runs")).sort_values("m")
    truth = [m * math.tanh(m) for m in (1, 2, 3)]
    assert ((runs.flow - truth).abs() <= runs.flow_error).all()
    assert (runs.flow_error <= 1e-4 * runs.flow).all()
    tips = [1 / math.cosh(m) for m in (1, 2, 3)]
    assert runs.quantity_seconds.tolist() == pytest.approx(tips, rel=1e-4)


def test_the_report_draws_each_against_the_parameter_and_keeps_names_as_text(folder):
    assert main(["report", str(folder)]) == 0
    page = (folder / "report/index.html").read_text()
    assert "flow against m" in page
    assert "<b>$q" not in page
    assert "&lt;b&gt;$q_1$ &amp; 100% against m" in page
    table = pd.read_csv(folder / "report/tables/quantities.csv")
    assert set(table.quantity) == {"flow", "seconds", f"'{ODD}"}
    assert table.value[table.quantity == "flow"].tolist() == pytest.approx(
        [m * math.tanh(m) for m in (1, 2, 3)], rel=1e-4
    )
