"""How observations and unknown parameters are read, and what is refused."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of

SEEN = pd.DataFrame({"x": [0.25, 0.5, 0.75], "t": [0.5, 1, 1], "T": [1.5, 2, 3]})
PAIR = {
    "domain": [[0, 1]],
    "time": [0, 1],
    "unknowns": ["T", "c"],
    "initial": {"T": 0, "c": 1},
    "parameters": {"k": {"guess": 1, "bounds": [0, "inf"]}},
    "residual": ["T_t - k*T_xx - c", "c_t + c"],
    "boundary": {"default": {"T": 0}},
    "observations": SEEN,
}
MISTAKES = [
    ({"observations": None}, "parameters.k: is unknown, but there are no `observations`"),
    (
        {"observations": SEEN.assign(x=[0.25, 1.5, 2])},
        "row 1: (1.5, 1) lies outside the domain or the span of time (2 rows",
    ),
    ({"observations": SEEN.assign(temp=1)}, "unknown column 'temp'"),
    ({"observations": SEEN.drop(columns="t")}, "has no column 't'"),
    ({"observations": SEEN.drop(columns="T")}, "has no value of T or c"),
    (
        {"observations": SEEN.assign(t=[0.5, None, 1])},
        "column 't', row 1: is empty, though the row has a measured",
    ),
    ({"observations": SEEN.assign(T=["1", "hot", "2"])}, "column 'T', row 1: 'hot' is no number"),
    ({"observations": SEEN.assign(sigma=[1, 0, 1])}, "must be positive"),
    ({"observations": SEEN.assign(c=1, sigma_T=1)}, "has no column 'sigma_c'"),
    ({"observations": SEEN.assign(t=pd.date_range("2020-01-01", periods=3))}, "has dates"),
    ({"observations": [1, 2]}, "must be the path of a table, or a DataFrame"),
    ({"parameters": {"k": {"bounds": [0, 1]}}}, "k.guess: is missing"),
    ({"parameters": {"k": {"guess": 2, "bounds": [0, 1]}}}, "outside its bounds"),
    ({"parameters": {"k": {"gues": 2}}}, "did you mean 'guess'"),
    ({"initial": {"T": "where(x < k, 1, 0)", "c": 1}}, "cannot decide where a jump is"),
    ({"domain": [[0, "k"]]}, "k is found from observations"),
    ({"exact": {"T": "x", "c": 1}}, "`exact` would fit any value"),
]


@pytest.mark.parametrize(("change", "cause"), MISTAKES, ids=[cause[:30] for _, cause in MISTAKES])
def test_a_mistake_is_named_before_any_work(change, cause):
    with pytest.raises(oga.InputError, match=re.escape(cause)):
        oga.Problem(**PAIR | change)


def test_a_file_with_gaps_gives_the_same_as_a_frame(tmp_path):
    (tmp_path / "a.csv").write_text(
        "c;T;t;X;sigma;\n;1,5;0,5;0,25;0,1;\n0,4;n/a;1;0,5;0,2;\n;;;;;\n0,3;3;1;0,75;0,1;\n"
    )
    frame = SEEN.assign(T=[1.5, np.nan, 3], c=[np.nan, 0.4, 0.3], sigma=[0.1, 0.2, 0.1])
    read, given = (
        definition_of(oga.Problem(**PAIR | {"observations": each}))
        for each in (tmp_path / "a.csv", frame)
    )
    seen = pickle.loads(pickle.dumps(read.equation.observations))
    expected = [
        [0.25, 0.5, 0, 1.5, 0.1],
        [0.75, 1, 0, 3, 0.1],
        [0.5, 1, 1, 0.4, 0.2],
        [0.75, 1, 1, 0.3, 0.1],
    ]
    assert np.c_[seen.unit, seen.channel, seen.values, seen.sigma].tolist() == expected
    assert read.id == given.id


def test_the_data_and_the_guesses_enter_the_id():
    changes = [
        {},
        *(
            {"observations": each}
            for each in (SEEN.assign(T=[1.5, 2, 3.001]), SEEN.assign(sigma=1), SEEN[:2])
        ),
        *({"parameters": {"k": each}} for each in ({"guess": 1}, {"guess": 2}, 1)),
    ]
    assert len({definition_of(oga.Problem(**PAIR | change)).id for change in changes}) == len(
        changes
    )
