"""Slender and stiff parts from a tolerance alone, against closed forms and published values."""

import pytest

import oga_ray as oga
from benchmarks import part_cases as cases
from benchmarks.parts import ROWS, heat_sink_by_elements

ISO = "ISO 10211, case 2"
LE11 = "NAFEMS LE11"


@pytest.mark.parametrize("name", [name for name in ROWS if name not in (ISO, LE11)])
def test_a_part_meets_its_reference(name):
    row = ROWS[name]
    result = oga.solve(row.problem(), tolerance=row.tolerance)

    assert not result.warnings
    for quantity, truth in row.truth.items():
        assert result.quantities.value[quantity] == pytest.approx(truth, rel=row.tolerance)


@pytest.mark.slow
def test_a_thermal_bridge_meets_the_standard():
    result = oga.solve(ROWS[ISO].problem(), tolerance=1e-2)
    found = result.quantities.value

    assert not result.warnings
    assert found["flow"] == pytest.approx(9.5, abs=0.1)
    assert found["inner_corner"] == pytest.approx(16.8, abs=0.1)
    assert found["outer_corner"] == pytest.approx(7.1, abs=0.1)


@pytest.mark.slow
def test_a_loose_tolerance_does_not_let_a_soft_mode_pass():
    """Least squares alone agrees with itself after two stages, and has given up the bar's heat."""
    result = oga.solve(cases.iron_bar(with_flow=False), tolerance=0.1)

    # ISO 10211 gives the warmest point of the cold side.
    assert result.network([[0.5, 0, 0.5]]).item() == pytest.approx(0.805, abs=0.05)


@pytest.mark.exhaustive
def test_a_thermal_stress_agrees_with_finite_elements():
    """Its slope is infinite at that point, so it converges slowly in either method."""
    row = ROWS[LE11]
    result = oga.solve(row.problem(), tolerance=row.tolerance)

    assert not result.warnings
    assert result.quantities.value["stress"] == pytest.approx(row.truth["stress"], rel=1e-2)


@pytest.mark.slow
def test_a_heat_sink_from_a_drawing_agrees_with_finite_elements(tmp_path):
    result = oga.solve(cases.heat_sink(tmp_path), tolerance=1e-2)

    assert not result.warnings
    assert result.quantities.value["q"] == pytest.approx(heat_sink_by_elements(2), rel=1e-3)
