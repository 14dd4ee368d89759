"""The command line follows Python."""

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.cli import main
from oga_ray.service.sweep.grid import plan
from tests.support import ROOT

L_SHAPE, QUENCH = (str(ROOT / f"examples/{name}.toml") for name in ("l_shape", "quench"))


@pytest.mark.parametrize("command", ["solve", "sweep"])
@pytest.mark.parametrize(
    ("problem", "words", "keywords"),
    [
        (L_SHAPE, "", {}),
        (QUENCH, "--tolerance 1e-3", {"tolerance": 1e-3}),
        ("gabor", "--seed 2", {"seed": 2}),
        (L_SHAPE, "--neurons 128", {"neurons": 128}),
        (L_SHAPE, "--activation relu2", {"neurons": 128, "activation": "relu2"}),
    ],
)
def test_the_same_words_name_the_same_run(tmp_path, capsys, command, problem, words, keywords):
    assert (
        main([command, "--problem", problem, *words.split(), "--dry-run", "--out", str(tmp_path)])
        == 0
    )
    (task,) = plan([oga.Sweep(problem, **keywords)]).tasks
    assert task.run_id in capsys.readouterr().out
    assert (task.settings.method == "auto") == ("neurons" not in keywords)


def test_the_l_shape_meets_the_default_tolerance(tmp_path):
    assert main(["solve", "--problem", L_SHAPE, "--out", str(tmp_path)]) == 0
    (run,) = pd.read_parquet(tmp_path / "runs").itertuples()
    assert (run.stop_reason, run.centred_error < 1e-4) == ("tolerance", True)
