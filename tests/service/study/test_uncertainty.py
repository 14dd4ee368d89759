import numpy as np
import pandas as pd
import pytest
from scipy import stats

import oga_ray as oga
from benchmarks.study_cases import FIN, rod
from oga_ray.cli import main
from oga_ray.service.study.inputs import sobol_points
from oga_ray.service.study.statistics import statistics_of
from tests.analysis.browser import seen_in_browser

PLANE = rod("a + 2*b", a=1, b=1)


def test_statistics_indices_and_the_surrogate_against_closed_forms(tmp_path, computed):
    study = oga.Study(PLANE, {"a": [0, np.sqrt(12)], "b": stats.norm(3, 1)})
    few = oga.run_study(study, tmp_path, runs=8)
    found = oga.run_study(study, tmp_path, runs=32)
    assert len(computed) == len(set(computed)) == 32 + 2
    pd.testing.assert_frame_equal(found.runs.head(8), few.runs)

    row = found.statistics.loc["q"]
    assert found.runs.q.to_numpy() == pytest.approx(found.runs.a + 2 * found.runs.b)
    assert abs(row["mean"] - np.sqrt(3) - 6) < 2 * row["mean_error"] < 0.5
    assert abs(row["std"] - np.sqrt(5)) < 2 * row["std_error"] < 1
    indices = found.sensitivities("q")
    assert indices.first_order.tolist() == pytest.approx([0.2, 0.8], abs=0.02)
    assert indices.total.tolist() == pytest.approx([0.2, 0.8], abs=0.02)
    value = found.surrogate("q")(pd.DataFrame({"b": [3.5], "a": [1.0]}))
    assert float(value) == pytest.approx(8, abs=0.01)
    with pytest.raises(oga.InputError, match="unknown quantity 'p'"):
        found.sensitivities("p")


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x: np.exp(x[:, 0]) * np.sin(2 * x[:, 1]), (np.e - 1) * (1 - np.cos(2)) / 2),
        (lambda x: 1.0 * (x.sum(1) > 3), 0.5),
        (lambda x: np.prod(2 * x[:, :3], axis=1), 1.0),
    ],
)
@pytest.mark.parametrize("count", [16, 50, 64])
def test_the_true_mean_is_within_twice_the_error_nine_times_in_ten(function, truth, count):
    found = [
        statistics_of(function(sobol_points(count, 6, seed)), np.zeros(count))
        for seed in range(100)
    ]
    assert sum(abs(each["mean"] - truth) <= 2 * each["mean_error"] for each in found) >= 90


def test_the_solvers_errors_do_not_average_out():
    assert statistics_of(np.ones(64), np.full(64, 0.1))["mean_error"] == pytest.approx(0.1)


def test_failed_runs_are_counted_shown_and_in_the_error(tmp_path, capsys):
    name = "<b>$\\bad{$"
    problem = oga.Problem(
        [[0, "L"]],
        parameters={"L": 1},
        source=1,
        boundary={"default": "dirichlet"},
        quantities={name: {"integral": 1}, "level": {"value": 1, "at": 0}},
    )
    with pytest.warns(oga.AccuracyWarning, match="4 of 16 runs failed, the first with L = -"):
        found = oga.run_study(oga.Study(problem, {"L": [-1, 3]}), tmp_path, runs=16)
    assert (found.runs.status == "failed").tolist() == (found.runs.L < 0).tolist()
    assert found.statistics.failed.tolist() == [4, 4]
    assert found.statistics.mean_error[name] > found.statistics.sampling_error[name] + 0.3
    with pytest.raises(oga.InputError, match="withheld: 25% of the runs have no value"):
        found.sensitivities(name)
    with pytest.raises(oga.InputError, match=r"withheld: it varies by 0\.0e"):
        found.sensitivities("level")

    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report/index.html").read_text()
    assert "4 of 16 runs failed" in page
    assert "<b>$" not in page


def test_runs_that_miss_their_tolerance_are_counted(tmp_path):
    study = oga.Study(FIN, {"h": [20, 30]}, tolerance=1e-9, neurons=8, preset="auto")
    with pytest.warns(oga.AccuracyWarning, match="2 of 2 runs missed their tolerance"):
        found = oga.run_study(study, tmp_path, runs=2)
    assert found.statistics.missed_tolerance["flow"] == 2
    assert found.statistics.mean_error["flow"] == np.inf


def test_a_poor_surrogate_gives_no_indices(tmp_path):
    study = oga.Study(rod("sin(300*a*b)", a=1, b=1), {"a": [0, 1], "b": [0, 1]})
    found = oga.run_study(study, tmp_path, runs=16)
    assert found.statistics.surrogate_error["q"] > 0.5
    with pytest.raises(oga.InputError, match="withheld: the surrogate's cross-validated error"):
        found.sensitivities("q")


def test_a_dry_run_writes_nothing(tmp_path, computed):
    found = oga.run_study(oga.Study(PLANE, {"a": [0, 1]}), tmp_path / "out", runs=4, dry_run=True)
    assert found.runs.status.tolist() == ["pending"] * 4
    assert not computed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("vary", "keywords", "message"),
    [
        ({"c": [0, 1]}, {}, "unknown parameter 'c'"),
        ({"a": [1, 1]}, {}, r"the range \[1, 1\] is empty"),
        ({"a": [0, np.inf]}, {}, "two finite numbers"),
        ({"a": [1, 2, 3]}, {}, "two finite numbers"),
        ({"a": stats.norm}, {}, "a distribution with its numbers"),
        ({"a": stats.norm(1, -1)}, {}, "no spread"),
        ({}, {}, "must name parameters"),
        ({"a": [0, 1]}, {"parameters": {"a": 2}}, "has a fixed value too"),
        ({"a": [0, 1]}, {"tolerence": 1e-3}, "did you mean 'tolerance'"),
    ],
)
def test_a_bad_study_is_refused_at_once(vary, keywords, message):
    with pytest.raises(oga.InputError, match=message):
        oga.Study(PLANE, vary, **keywords)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vary", "th=1"], "two finite numbers"),
        (["--vary", "th=a:b"], "cannot read"),
        (["--vary", "th=nrom(1, 2)"], "did you mean 'norm'"),
        (["--vary", "th=norm(__import__('os').getpid())"], "cannot read"),
        (["--vary", "th=1:2", "--subject-to", "mass <= 1"], "either maximise or minimise"),
        (["--vary", "th=1:2", "--tolerance", "1e-2", "1e-3"], "takes one value"),
        ([], "needs --problem FILE and --vary"),
    ],
)
def test_bad_flags_are_refused_before_any_run(words, message, tmp_path, capsys):
    assert main(["study", "--problem", str(FIN), "--out", str(tmp_path / "out"), *words]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_report_on_a_scripts_study_and_its_optimisation_renders_in_a_browser(tmp_path, capsys):
    study = oga.Study(PLANE, {"a": [0, 1]})
    assert oga.run_cli(study, tmp_path, argv=["--runs", "16", "--vary", "b=uniform(0, 1)"]) == 0
    assert "Sobol indices of q" in capsys.readouterr().out
    assert oga.run_cli(study, tmp_path, argv=["--runs", "8", "--minimise", "q"]) == 0
    assert "parameter: a = 0\n" in capsys.readouterr().out
    assert main(["report", str(tmp_path)]) == 0
    images, headings, fits = seen_in_browser(
        tmp_path / "report/index.html",
        tmp_path,
        """[[...document.images].map(image => image.naturalWidth > 0),
        [...document.querySelectorAll("h2, h3")].map(each => each.innerText),
        document.documentElement.scrollWidth <= innerWidth]""",
    )
    assert images == [True] * 3
    assert {"rod: a study of a, b", "rod: minimise q", "Statistics", "Indices"} <= set(headings)
    assert fits
