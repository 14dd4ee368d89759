import json
import re

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray import analysis
from oga_ray.cli import main
from oga_ray.service.sweep.grid import plan
from tests.support import ROOT, flags, store_without_ray

PIPE = str(ROOT / "examples/buried_pipe.toml")


def test_parameters_are_axes_of_the_analysis(tmp_path):
    waves = oga.Problem(
        [[0, 1]],
        target=lambda x, k, radius: radius * (k * x).sin(),
        parameters={"k": 1, "radius": 1},
    )
    sweep = oga.Sweep(waves, 16, parameters={"k": [3, 9], "radius": [1, 4]}, seeds=[0, 1])
    store_without_ray(sweep, tmp_path)
    store_without_ray(oga.Sweep("sines", 16, dim=1), tmp_path)
    steps = pd.read_parquet(tmp_path / "steps")
    expanded = analysis.expand_parameters(steps)
    assert expanded.radius.isna().all() and expanded.k.isna().eq(expanded.problem == "sines").all()
    orders = analysis.fitted_orders(steps).dropna(subset="k")
    assert "problem_id" not in orders and orders.seeds.tolist() == [2] * 4
    errors = orders.set_index(["k", "parameter_radius"]).l2_error
    assert errors[9, 4] == pytest.approx(4 * errors[9, 1]) and errors[9, 1] > 10 * errors[3, 1]


def test_a_run_is_the_same_however_its_values_are_given():
    (stated,) = plan([oga.Sweep(PIPE, 8)]).tasks
    loaded = oga.load_problem(PIPE, parameters={"r": 0.1})
    others = plan(
        [oga.Sweep(loaded, 8, parameters={"contrast": 4}).replace(parameters={"r": ["1/5", 0.3]})]
    ).tasks
    assert [
        json.loads(task.columns()["parameters"])["r"]
        for task in others
        if task.run_id == stated.run_id
    ] == [0.2]
    assert len(others) == 2 and {task.problem.text for task in others} == {stated.problem.text}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep --parameter radius=1,2", "unknown parameter 'radius': it has r, contrast"),
        ("sweep --parameter r=0.1,5", "with r=5.0: .*domain: is empty"),
        ("sweep --parameter r", "has no value"),
        ("sweep --parameter 0.1", "needs a name"),
        ("sweep --parameter r=big", "invalid float value 'big'"),
        ("solve --parameter r=0.1 0.2", "one value for --parameter r"),
    ],
)
def test_mistakes_in_the_flag(words, message, capsys, tmp_path):
    assert main(flags(words, "--problem", PIPE, "--dry-run", "--out", str(tmp_path))) == 2
    assert re.search(message, capsys.readouterr().err)
