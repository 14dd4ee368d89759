"""Slender and stiff parts from a tolerance alone, against closed forms and published values."""

import pytest

import oga_ray as oga
from benchmarks import part_cases as cases
from benchmarks.parts import ROWS, heat_sink_by_elements


@pytest.mark.parametrize("name", [name for name in ROWS if name != "NAFEMS LE11"])
def test_a_part_meets_its_reference(name):
    row = ROWS[name]
    result = oga.solve(row.problem(), tolerance=row.tolerance)

    assert not result.warnings
    for quantity, truth in row.truth.items():
        assert result.quantities.value[quantity] == pytest.approx(truth, rel=row.tolerance)


@pytest.mark.slow
def test_a_stress_at_a_weak_singularity_is_within_three_times_its_error():
    row = ROWS["NAFEMS LE11"]
    result = oga.solve(row.problem(), tolerance=1e-2)
    found = result.quantities.loc["stress"]

    assert not result.warnings
    assert abs(found["value"] - row.truth["stress"]) < 3 * found["error"]


@pytest.mark.slow
def test_a_heat_sink_from_a_drawing_agrees_with_finite_elements(tmp_path):
    result = oga.solve(cases.heat_sink(tmp_path), tolerance=1e-2)

    assert not result.warnings
    assert result.quantities.value["q"] == pytest.approx(heat_sink_by_elements(2), rel=1e-3)
