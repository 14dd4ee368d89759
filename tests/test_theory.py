import math

import pytest

from oga_ray import InputError, theory


@pytest.mark.parametrize(
    ("degree", "dim", "l2", "h1"),
    [(3, 1, 4, 3), (3, 2, 2.25, 1.75), (3, 3, 5 / 3, 4 / 3), (4, 10, 0.95, 0.85)],
)
def test_optimal_orders_are_those_in_the_papers_table_headings(degree, dim, l2, h1):
    assert [theory.optimal_order(degree, norm, dim) for norm in (0, 1)] == pytest.approx([l2, h1])


def test_dictionary_sizes_follow_the_two_theorems():
    # ReLU in 2D.
    volume = 2 * math.pi * 2 * math.sqrt(2)
    lipschitz = math.sqrt(5 / 3)
    grid = volume * (math.sqrt(2) * lipschitz / (4 * 3)) ** 2 * 100**2.5
    random = (volume / math.pi * (lipschitz / (2 * 3)) ** 2 * 100**2.5 - 0.5) * math.log(100 / 0.01)
    assert theory.grid_dictionary_size(100, 1, 2, gamma=0.5, constant=3) == math.ceil(grid)
    assert theory.random_dictionary_size(100, 1, 2, gamma=0.5, constant=3) == math.ceil(random)
    with pytest.raises(InputError, match="gamma"):
        theory.grid_dictionary_size(100, 1, 2, gamma=1, constant=3)
