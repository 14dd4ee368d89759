"""Quantities that are refused before any solve."""

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of

HOLED = {"box": [[0, 2], [0, 1]], "without": {"pipe": {"ball": {"centre": 0.5, "radius": 0.2}}}}


def plate(entry, **more):
    return oga.Problem(HOLED, boundary={"default": "dirichlet"}, quantities={"q": entry}, **more)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"integral": "w"}, "q.integral: unknown name 'w'"),
        ({"integral": "u", "over": "pip"}, "unknown part 'pip'.*'pipe'"),
        ({"integral": "u", "over": ["pipe", "Pipe"]}, "given twice"),
        ({"integral": "u", "over": "z_min"}, "does not exist in dimension 2"),
        ({"integral": "u_n"}, "needs a part of the boundary"),
        ({"value": "u", "at": [0.5, 0.5]}, r"\(0.5, 0.5\) lies outside"),
        ({"value": "u", "at": [1, 2, 3]}, "needs 2 coordinate"),
        ({"value": "u"}, "needs a point"),
        ({"max": "u", "at": [1, 0.5]}, "a single point has no max"),
        ({"max": "u", "min": "u"}, "exactly one of"),
        ({"maxx": "u"}, "'maxx'"),
        ({"max": "u", "time": 1}, "is steady"),
        ("u", "must say what to take"),
    ],
)
def test_a_bad_quantity_is_refused(entry, words):
    with pytest.raises(oga.InputError, match=words):
        plate(entry)


def test_a_time_outside_the_span_is_refused():
    with pytest.raises(oga.InputError, match=r"q.time: 3 lies outside the span, \[0, 2\]"):
        plate({"max": "u", "time": 3}, time=[0, 2], initial=1)


def test_a_table_must_reach_only_where_the_quantity_reads_it():
    data = {"price": pd.DataFrame({"x": [0, 1], "price": [1, 2]})}
    plate({"integral": "price(x)*u", "over": "pipe"}, data=data)
    with pytest.raises(oga.InputError, match=r"q\.integral: the table price is read at"):
        plate({"integral": "price(x)*u"}, data=data)


def test_each_part_of_a_quantity_enters_the_id():
    entries = [
        {"mean": "u"},
        {"max": "u"},
        {"mean": "u_x"},
        {"mean": "u_y"},
        {"mean": "u", "over": "pipe"},
        {"value": "u", "at": [1, 0.5]},
        {"value": "u", "at": [1, 0.6]},
    ]
    assert len({definition_of(plate(each)).id for each in entries}) == len(entries)
