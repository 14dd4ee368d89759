"""A run of `auto` that cannot reach its tolerance ends, and names the cause."""

import re

import pytest

import oga_ray as oga
from benchmarks.auto_cases import INSULATED, KNOWN, ZERO
from tests.support import dirichlet, quiet_solve

LINE = [[0, 1]]


@pytest.mark.slow
def test_a_blow_up_is_named_with_its_time():
    result = quiet_solve(
        oga.Problem(LINE, time=[0, 2], initial=1, reaction="-u^2", boundary=INSULATED),
        tolerance=1e-2,
    )
    (warning,) = result.warnings
    assert (result.stop_reason, "blows up" in warning) == ("blow_up", True)
    assert float(re.search(r"t = ([\d.]+)", warning)[1]) == pytest.approx(1, abs=0.01)
    before, after = result.network([[0.5, 0.5], [0.5, 1.5]])
    assert before == pytest.approx(2, rel=1e-2)
    assert after.isnan()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ({"reaction": "-5*exp(u)", "boundary": ZERO}, "no solution|may be none"),
        ({"reaction": "-pi^2*u", "source": 1, "boundary": ZERO}, "resonance"),
        (
            {
                "diffusion": 3e-5,
                "reaction": "u^3 - u",
                "boundary": {"x_min": dirichlet(1), "x_max": dirichlet(-1)},
            },
            "not reached",
        ),
    ],
    ids=["beyond a fold", "a resonance", "a front that slides"],
)
def test_a_problem_without_one_solution_warns(statement, cause):
    with pytest.warns(oga.AccuracyWarning, match=cause):
        assert oga.solve(oga.Problem(LINE, **statement)).stop_reason != "tolerance"


@pytest.mark.parametrize("name", ["peak", "tracer"])
def test_neurons_are_a_cap(name):
    with pytest.warns(oga.AccuracyWarning, match="more than 40 neurons"):
        result = oga.solve(oga.Problem(**KNOWN[name].statement), 40, preset="auto")
    assert result.stop_reason == "neurons"
    assert result.history.n.max() <= 40
    assert result.network([[0.5, 0.59]]).isfinite()


def test_a_tolerance_below_rounding_ends_at_the_precision_limit():
    with pytest.warns(oga.AccuracyWarning, match="rounding"):
        result = oga.solve(oga.Problem(LINE, source="exp(x)", boundary=ZERO), tolerance=1e-18)
    assert (result.stop_reason, result.centred_error < 1e-11) == ("precision_limit", True)


@pytest.mark.parametrize("name", ["peak", "tracer"])
def test_the_work_is_bounded(name, monkeypatch):
    monkeypatch.setattr("oga_ray.adaptive.scheme.MOST_WORK", 1e10)
    with pytest.warns(oga.AccuracyWarning, match="all the work that it may"):
        assert (
            oga.solve(oga.Problem(**KNOWN[name].statement), tolerance=1e-9).stop_reason
            == "work_limit"
        )


def test_a_setting_that_it_chooses_itself_is_refused():
    with pytest.raises(oga.InputError, match="takes no activation='relu2'"):
        oga.solve(oga.Problem(LINE, target="x"), preset="auto", activation="relu2")
    with pytest.raises(oga.InputError, match="neurons is missing"):
        oga.solve(oga.Problem(LINE, target="x"), activation="relu2")


def test_other_runs_point_to_it():
    assert '"auto"' in quiet_solve(oga.Problem(**KNOWN["tracer"].statement), 4).warnings[-1]
