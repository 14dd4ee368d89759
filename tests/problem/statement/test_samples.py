import runpy

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from tests.support import ROOT, quiet_solve


def test_the_example_reaches_the_noise_level():
    result = runpy.run_path(str(ROOT / "examples/fit_measurements.py"))["result"]
    assert 0.0095 < result.history.l2_error.iloc[-1] < 0.012
    assert result.network([[40.0, 180.0]]).item() == pytest.approx(
        8 - 10 * np.exp(-0.5) * 0.99908, abs=0.01
    )


def test_weights_decide_between_conflicting_samples():
    x = np.tile(np.linspace(0, 1, 4000), 2)
    table = pd.DataFrame(
        {"x": x, "y": np.repeat([0.0, 1.0], 4000), "w": np.repeat([1.0, 9.0], 4000)}
    )
    network = quiet_solve(oga.Problem.from_samples(table, "y", "w"), 2, activation="relu1").network
    assert network([[0.5]]).item() == pytest.approx(0.9, abs=0.01)


def test_noise_is_not_fitted():
    generator = np.random.default_rng(0)
    x, fresh = generator.random((2, 300, 2))
    result = quiet_solve(
        oga.Problem.from_samples(x, x.sum(1) + generator.normal(0, 0.1, 300)),
        128,
        activation="relu1",
    )
    assert (result.stop_reason, "that is their noise" in result.warnings[0]) == (
        "noise_level",
        True,
    )
    assert len(result.network.weights) < 32
    assert 0.09 < result.history.l2_error.iloc[-1] < 0.12
    assert (result.network(fresh).numpy() - fresh.sum(1)).std() < 0.02


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1, 2, 3, 4], [0, 1, np.nan, 3, 4]), "y is NaN or infinite in row 2"),
        (([0, 1, 2, 3, 4], [0, 1]), "one value for each of the 5 rows"),
        (([0, 1, 2, 3, 4], [0] * 5, [1, -1, 1, 1, 1]), "row 1 is negative"),
        (([1] * 5, [0] * 5), "column 0 of x is constant"),
        ((["a"] * 5, [0] * 5), "numbers only"),
        ((pd.DataFrame({"x": [1], "value": [2]}), "valeu"), "did you mean 'value'"),
        (([0], [0]), "leaves one part"),
    ],
)
def test_bad_samples_are_refused(arguments, cause):
    with pytest.raises(oga.InputError, match=cause):
        oga.Problem.from_samples(*arguments)


def test_noisy_samples_give_the_checkpoint_of_least_held_out_error():
    generator = np.random.default_rng(0)
    x = generator.random((20_000, 2))
    result = quiet_solve(
        oga.Problem.from_samples(x, np.sin(3 * x.sum(1)) + generator.normal(0, 0.3, len(x))), 128
    )
    errors = result.history.set_index("n").l2_error
    assert errors[128] < 1.01 * errors.min()  # So close that only a strict choice tells them apart.
    assert len(result.network.weights) == errors.idxmin() < 64
    assert "held-out samples is 40%" in result.warnings[-1]
